"""The one use of pandapower's private functions: transformer impedances, with all their tap models."""

from typing import Any, NamedTuple

import numpy as np
import pandapower
from pandapower import build_branch
from pandapower.pypower.idx_bus import BASE_KV

from ...calls import silenced
from ...core.arrays import Floats, Ints
from ...errors import NetworkError, UnsupportedError

_OPTIONS = {"mode": "dc", "trafo_model": "t", "calculate_voltage_angles": True, "trafo3w_losses": "hv"}


class Windings(NamedTuple):
    reactance: Floats  # rad per MW, at a ratio of 1
    ratio: Floats
    shift: Floats  # rad


class _StandIn(dict[str, Any]):
    """Takes the writes that pandapower's functions make, so that the user's net does not."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def windings(net: Any, table: str, buses: dict[str, Ints], kv: Floats) -> Windings:
    """`buses` replaces the table's bus columns with positions in `kv`; a trafo3w also needs "star".

    A trafo3w gives all its hv legs, then mv, then lv.
    """
    stand_in = _StandIn(net)
    stand_in["_options"] = dict(_OPTIONS)
    stand_in["_pd2ppc_lookups"] = {"bus": np.arange(len(kv)), "aux": {"trafo3w": buses.get("star")}}
    stand_in[table] = net[table].assign(**{column: values for column, values in buses.items() if column != "star"})
    case = {"bus": np.zeros((len(kv), BASE_KV + 1)), "baseMVA": net.sn_mva}
    case["bus"][:, BASE_KV] = kv
    try:
        with silenced(), np.errstate(all="ignore"):
            legs = build_branch._trafo_df_from_trafo3w(stand_in) if table == "trafo3w" else None
            _, x, _, _, _, _, ratio, shift = build_branch._calc_branch_values_from_trafo_df(stand_in, case, legs)
    except (UserWarning, FloatingPointError) as error:
        raise NetworkError(_refusal(net, table, error)) from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise UnsupportedError(
            f"net.{table} could not be read with pandapower {pandapower.__version__} ({error!r}). If rundcpp solves "
            "this net, pandapower's internals have changed: install pandapower 3.5."
        ) from error
    return Windings(np.real(x) / net.sn_mva, np.asarray(ratio, dtype=float), np.radians(np.asarray(shift, dtype=float)))


def _refusal(net: Any, table: str, error: Exception) -> str:
    frame = net[table]
    voltages = frame[[name for name in frame.columns if name.startswith("vk_") and name.endswith("percent")]]
    suspects = frame.index[(voltages.isna() | (voltages == 0)).any(axis=1)]
    if len(suspects):
        return f"{table}:{suspects[0]} has a zero or NaN short-circuit voltage, so no reactance. Set its vk_percent."
    return f"pandapower cannot model net.{table}: {error}"
