"""The keywords that pandapower's power flows and its time-series loop take.

pandapower accepts any keyword, and silently ignores a misspelt one. `run_screen` and `screen_ac` pass keywords on to
it, so they check them here first.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandapower

from ...keywords import refuse_unknown

# The power flows read these from **kwargs, so their signatures do not show them.
_UNDECLARED_KEYWORDS = {
    "numba",
    "lightsim2grid",
    "init_vm_pu",
    "init_va_degree",
    "switch_rx_ratio",
    "delta_q",
    "trafo3w_losses",
    "neglect_open_switch_branches",
    "use_umfpack",
    "permc_spec",
    "tdpf_update_r_theta",
}
# run_timeseries and run_control hand these keywords of their own on to the `run=` function.
_LOOP_KEYWORDS = {
    "run",
    "recycle",
    "only_v_results",
    "output_writer",
    "progress_function",
    "continue_on_divergence",
    "verbose",
    "check_each_level",
    "check_controllers",
    "max_iter",
    "ctrl_variables",
    "ts_variables",
    "start_step",
    "stop_step",
    "time_steps",
    "run_control_fct",
    "output_writer_fct",
    "evaluate_net_fct",
}


def accepted_keywords(power_flow: Callable[..., object]) -> set[str]:
    """Return the names of the parameters that a power flow function takes after the net.

    If it has **kwargs, they include those that pandapower's own power flows read from there.
    """
    parameters = list(inspect.signature(power_flow).parameters.values())[1:]
    variadic_kinds = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    names = {parameter.name for parameter in parameters if parameter.kind not in variadic_kinds}
    if any(parameter.kind is inspect.Parameter.VAR_KEYWORD for parameter in parameters):
        return names | _UNDECLARED_KEYWORDS
    return names


def keywords_for_power_flow(
    power_flow: Callable[..., object] | None, given: Mapping[str, Any], own_keywords: Collection[str]
) -> dict[str, Any]:
    """Return the keywords among `given` that `run_screen` passes to its power flow, which by default is rundcpp.

    Those of the time-series loop are dropped. A keyword is refused if neither the power flow nor the loop takes it,
    and it is not among `own_keywords`, the names that `run_screen` takes itself.
    """
    known = accepted_keywords(power_flow or pandapower.rundcpp)
    takes_any_keyword = "numba" in known  # pandapower reads this one from **kwargs
    if takes_any_keyword:
        # Scripts pass runpp's options to any `run=` function, although a DC power flow has no use for them.
        known |= accepted_keywords(pandapower.runpp)
    refuse_unknown(given, {*known, *_LOOP_KEYWORDS, *own_keywords}, "run_screen, with its power flow,")
    return {name: value for name, value in given.items() if name not in _LOOP_KEYWORDS}
