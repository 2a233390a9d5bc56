"""The public call `detach`, which takes the tables that the studies have attached off a network."""

from ..adapters import adapter_for
from ..aliases import Network
from ..calls import public_call
from ..inputs.model import Model


@public_call
def detach(net: Network) -> None:
    """Remove from the network all the tables and matrices that lodf_ext has attached to it.

    Parameters
    ----------
    net
        A pandapower net or a PyPSA network. A `Model` is accepted too, but has nothing attached.

    Returns
    -------
    None
        The network is changed in place.

    Raises
    ------
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    UnsupportedError
        If the installed version of the host is too old.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> net = pandapower.networks.case6ww()
    >>> result = lx.screen(net)
    >>> lx.detach(net)
    >>> "res_line_n1" in net
    False
    """
    if not isinstance(net, Model):
        adapter_for(net).detach(net)
