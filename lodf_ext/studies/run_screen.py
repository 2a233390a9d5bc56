"""The public call `run_screen`, which lets pandapower's `run_timeseries` screen each time step."""

import inspect
from collections.abc import Callable
from typing import Any

from ..aliases import PandapowerNet
from ..calls import public_call
from ..inputs.model import prepared_network
from .screen import screen


@public_call
def run_screen(net: PandapowerNet, *, power_flow: Callable[..., object] | None = None, **kwargs: Any) -> None:
    """Run a power flow and then `screen`. Pass this as `run=` to pandapower's `run_timeseries`.

    To log the highest loadings, give an OutputWriter the table `res_line_n1`, with `index=net.line.index`.

    Parameters
    ----------
    net
        The pandapower net, which `run_timeseries` passes in.
    power_flow
        The function that solves the net first; by default `rundcpp`. With `runpp`, also pass `base="results"` to start
        from its flows.
    **kwargs
        Those that `screen` takes go to `screen`, and those of the power flow to the power flow. The ones that
        `run_timeseries` hands on for its own use are ignored. `progress` is False unless it is given.

    Returns
    -------
    None
        The tables are put on the network.

    Raises
    ------
    InputError
        If neither `screen`, the power flow nor `run_timeseries` knows a keyword.
    UnsupportedError
        If `net` is a PyPSA network and no `power_flow` is given. `screen` covers all of its snapshots in one call.
    LodfError
        Any that `screen` raises. The power flow's own errors are passed on unchanged.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> net = pandapower.networks.case6ww()
    >>> lx.run_screen(net, emergency=1.2)
    >>> len(net.res_line_n1)
    11
    """
    screen_keywords = inspect.signature(screen).parameters.keys() - {"net"}
    for_screen: dict[str, Any] = {"progress": False}
    for name in screen_keywords & kwargs.keys():
        for_screen[name] = kwargs.pop(name)
    # The adapter refuses a keyword that nobody knows. It gets our own too, to suggest one for a misspelling.
    prepared_network(net).host.run_power_flow(net, power_flow, kwargs, {*screen_keywords, "power_flow"})
    screen(net, **for_screen)
