"""The apparent power at which a pandapower line, transformer or switch is loaded to 100%.

pandapower measures loading by current, so the rating S in MVA grows with the line-to-line voltage U in kV:

    line                        S = sqrt(3) x U x max_i_ka x df x parallel
    switch                      S = sqrt(3) x U x in_ka
    two-winding transformer     S = sn_mva x min(U_hv / vn_hv_kv, U_lv / vn_lv_kv) x df x parallel
    winding of a trafo3w        S = sn_<side>_mva x U / vn_<side>_kv

df is the derating factor, and parallel the number of circuits. `ratings.py` passes the voltages that rundcpp assumes.
The limits of rundcopp (also in `ratings.py`), `mva_ratings.py` and `ac_loading.py` use `nominal_rating_mva`.

All functions read the tables through `column`, and return the table's rows x snapshots, or rows x 1 if nothing varies.
Voltages have the same shape.
"""

import numpy as np

from ...core.arrays import Floats
from ...core.network.three_phase import apparent_power_mva
from ..host import Host
from .columns import Columns


def line_rating_mva(column: Columns, kv: Floats) -> Floats:
    """Return each line's rating at the voltage `kv`."""
    return _rating_of_all_circuits(column, "line", apparent_power_mva(kv, column("line", "max_i_ka")))


def switch_rating_mva(column: Columns, kv: Floats) -> Floats:
    """Return each switch's rating at the voltage `kv`; NaN for one without a rated current."""
    return apparent_power_mva(kv, column("switch", "in_ka", np.nan))


def trafo_rating_mva(column: Columns, hv_and_lv_kv: tuple[Floats, Floats] | None = None) -> Floats:
    """Return each two-winding transformer's rating at the voltages of its sides, by default at its rated voltages."""
    circuit_mva = column("trafo", "sn_mva")
    if hv_and_lv_kv is not None:
        hv_kv, lv_kv = hv_and_lv_kv
        # The side with the lower per-unit voltage reaches its rated current first.
        lower_voltage_pu = np.minimum(hv_kv / column("trafo", "vn_hv_kv"), lv_kv / column("trafo", "vn_lv_kv"))
        circuit_mva = circuit_mva * lower_voltage_pu
    return _rating_of_all_circuits(column, "trafo", circuit_mva)


def winding_rating_mva(column: Columns, winding_type: str, kv: Floats | None = None) -> Floats:
    """Return the rating of one winding, such as "trafo3w_mv", at the voltage of its bus; by default the rated one."""
    side = winding_type.removeprefix("trafo3w_")
    rated_mva = column("trafo3w", f"sn_{side}_mva")
    return rated_mva if kv is None else rated_mva * kv / column("trafo3w", f"vn_{side}_kv")


def nominal_rating_mva(host: Host, column: Columns, branch_type: str) -> Floats:
    """Return the ratings of one type of branch, other than "switch", at nominal voltage.

    That is the nominal voltage of a line's from bus, and a transformer's own rated voltage. An impedance has no rated
    current, so its `sn_mva` is returned.
    """
    if branch_type == "line":
        from_bus = host.grid.from_bus[host.tables["line"].branches[:, 0]]
        return line_rating_mva(column, host.bus_kv[from_bus, None])
    if branch_type == "trafo":
        return trafo_rating_mva(column)
    if branch_type == "impedance":
        return column("impedance", "sn_mva")
    return winding_rating_mva(column, branch_type)


def _rating_of_all_circuits(column: Columns, table: str, circuit_mva: Floats) -> Floats:
    return circuit_mva * column(table, "df", 1.0) * column(table, "parallel")
