"""The keywords that pandapower's power flows and its time-series loop take."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandapower

from ...keywords import refuse_unknown

# The power flows read these from **kwargs, where they pass over a misspelt one.
_UNDECLARED = {
    "numba", "lightsim2grid", "init_vm_pu", "init_va_degree", "switch_rx_ratio", "delta_q", "trafo3w_losses",
    "neglect_open_switch_branches", "use_umfpack", "permc_spec", "tdpf_update_r_theta",
}  # fmt: skip
# run_timeseries and run_control hand their own keywords on to the `run=` function.
_OF_THE_LOOP = {
    "run", "recycle", "only_v_results", "output_writer", "progress_function", "continue_on_divergence", "verbose",
    "check_each_level", "check_controllers", "max_iter", "ctrl_variables", "ts_variables", "start_step", "stop_step",
    "time_steps", "run_control_fct", "output_writer_fct", "evaluate_net_fct",
}  # fmt: skip


def keywords_of(power_flow: Callable[..., object]) -> set[str]:
    """What a function takes after the net. With **kwargs, that includes what pandapower's own read from there."""
    parameters = list(inspect.signature(power_flow).parameters.values())[1:]
    names = {one.name for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)}
    return names | _UNDECLARED if any(one.kind is one.VAR_KEYWORD for one in parameters) else names


def for_power_flow(
    power_flow: Callable[..., object] | None, given: Mapping[str, Any], others: Collection[str]
) -> dict[str, Any]:
    """Those of `run_screen`'s keywords that go to the power flow, which by default is rundcpp."""
    own = keywords_of(power_flow or pandapower.rundcpp)
    takes_any = "numba" in own
    # Scripts pass runpp's options to any `run=` function. A DC power flow has no use for them.
    in_ac = keywords_of(pandapower.runpp) if takes_any else set()
    refuse_unknown(given, {*own, *in_ac, *_OF_THE_LOOP, *others}, "run_screen, with its power flow,")
    return {name: value for name, value in given.items() if name not in _OF_THE_LOOP}
