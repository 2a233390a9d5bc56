"""The public call `prepare`, which reads and factorizes a network once, so that many calls can share that work."""

from collections.abc import Hashable

from ..adapters import adapter_for
from ..adapters.host import Host, Reading
from ..aliases import Network
from ..calls import public_call
from ..errors import InputError
from ..inputs.model import Model, PreparedNetwork, prepared_network


@public_call
def prepare(net: Network, *, ignore_taps: bool = False, period: Hashable = None, scenario: Hashable = None) -> Model:
    """Read and factorize a network once, for many calls. Later edits of the network do not reach the model.

    Parameters
    ----------
    net
        A pandapower net or a PyPSA network. A `Model` is returned as it is, unless one of the other arguments is given.
        It then keeps the settings that they do not change.
    ignore_taps
        Whether to take every transformer ratio as 1, as textbooks do. Flows then differ from the host's.
    period
        A PyPSA investment period. Only what is built in that period is modelled.
    scenario
        One scenario of a stochastic PyPSA network, which is then modelled as a plain network.

    Returns
    -------
    Model
        Calls take it in place of the network. Nothing is attached to it.

    Raises
    ------
    InputError
        If `scenario` is none of the network's scenarios, or `period` none of a PyPSA network's investment periods.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance or no slack.
    UnsupportedError
        If the network holds something that is not modelled.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> net = pandapower.networks.case6ww()
    >>> lx.prepare(net)
    <lodf_ext.Model: 6 buses, 11 branches>
    """
    if scenario is not None:
        net = _model_of_scenario(net, scenario)
    if not isinstance(net, Model):
        host_type = adapter_for(net)
        host = host_type(net, Reading(ignore_taps=bool(ignore_taps), period=period))
        return factorized_model(host.frozen())

    # A model has its own copy of the network, which is read again only if a setting is given.
    settings: dict[str, Hashable] = {}
    if ignore_taps:
        settings["ignore_taps"] = ignore_taps
    if period is not None:
        settings["period"] = period
    if not settings:
        return net
    return factorized_model(prepared_network(net).host.reread(**settings))


def factorized_model(host: Host) -> Model:
    """Return the `Model` of a host whose network is a private copy, which nobody else can edit."""
    prepared = PreparedNetwork(host, frozen=True)
    _ = prepared.system  # factorizes, so that a bad network is refused here and not at its first use
    return Model(prepared)


def _model_of_scenario(net: Network, scenario: Hashable) -> Model:
    host = prepared_network(net).host
    scenarios = [] if host.scenarios is None else host.scenarios.tolist()
    if scenario not in scenarios:
        raise InputError(f"{scenario!r} is none of the scenarios {scenarios}.")
    return factorized_model(host.reread(scenario=scenario).frozen())
