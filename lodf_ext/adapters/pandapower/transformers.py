"""The reactance and phase shift of transformers, with all of pandapower's tap models.

pandapower's own private functions compute them, and this is the only use of those in the DC studies. `branches.py`
calls it for the present tap positions, and `shifters.py` for the other positions of a phase shifter.
"""

from typing import Any, NamedTuple

import numpy as np
import pandapower
from pandapower import build_branch
from pandapower.pypower.idx_bus import BASE_KV

from ...calls import silenced
from ...core.arrays import Floats, Ints
from ...errors import NetworkError, UnsupportedError

# What those functions read from `net._options`, as rundcpp sets it by default.
_RUNDCPP_OPTIONS = {"mode": "dc", "trafo_model": "t", "calculate_voltage_angles": True, "trafo3w_losses": "hv"}


class Windings(NamedTuple):
    """One entry per two-winding transformer. Three-winding transformers give all hv windings, then mv, then lv."""

    reactance: Floats  # rad per MW
    shift: Floats  # rad


class _ScratchNet(dict[str, Any]):
    """A shallow copy of a net. It takes the writes that pandapower's functions make, so the user's net does not."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def read_windings(net: Any, table: str, buses: dict[str, Ints], bus_kv: Floats, *, ignore_taps: bool) -> Windings:
    """Compute the DC parameters of every row of `table`, which is "trafo" or "trafo3w".

    `buses` has, for each of the table's bus columns, the buses as positions in `bus_kv`, the nominal voltages. For
    "trafo3w" it also has the star points, under "star". As in rundcpp, the reactance is multiplied by the off-nominal
    turns ratio, unless `ignore_taps` is set.
    """
    scratch_net = _ScratchNet(net)
    scratch_net["_options"] = dict(_RUNDCPP_OPTIONS)
    # The bus columns are replaced with positions, so the lookup from label to position is the identity.
    scratch_net["_pd2ppc_lookups"] = {"bus": np.arange(len(bus_kv)), "aux": {"trafo3w": buses.get("star")}}
    scratch_net[table] = net[table].assign(**{column: values for column, values in buses.items() if column != "star"})
    # Of pandapower's internal PYPOWER case, the functions need only the base power and the base voltages.
    ppc = {"bus": np.zeros((len(bus_kv), BASE_KV + 1)), "baseMVA": net.sn_mva}
    ppc["bus"][:, BASE_KV] = bus_kv
    try:
        with silenced(), np.errstate(all="ignore"):
            star_equivalents = build_branch._trafo_df_from_trafo3w(scratch_net) if table == "trafo3w" else None
            values = build_branch._calc_branch_values_from_trafo_df(scratch_net, ppc, star_equivalents)
            _r, x_pu, _g, _b, _g_asymmetry, _b_asymmetry, ratio, shift_degrees = values
    except (UserWarning, FloatingPointError) as error:
        raise NetworkError(_explain_refusal(net, table, error)) from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise UnsupportedError(
            f"net.{table} could not be read with pandapower {pandapower.__version__} ({error!r}). If rundcpp solves "
            "this net, pandapower's internals have changed: install pandapower 3.5."
        ) from error
    reactance = np.real(x_pu) / net.sn_mva
    if not ignore_taps:
        reactance = reactance * np.asarray(ratio, dtype=float)
    return Windings(reactance=reactance, shift=np.radians(np.asarray(shift_degrees, dtype=float)))


def _explain_refusal(net: Any, table: str, error: Exception) -> str:
    """Return the message for a table that pandapower refuses. It names a transformer without a reactance, if any."""
    frame = net[table]
    vk_percent = frame[[name for name in frame.columns if name.startswith("vk_") and name.endswith("percent")]]
    faulty = frame.index[(vk_percent.isna() | (vk_percent == 0)).any(axis=1)]
    if len(faulty):
        return f"{table}:{faulty[0]} has a zero or NaN short-circuit voltage, so no reactance. Set its vk_percent."
    return f"pandapower cannot model net.{table}: {error}"
