"""What each unit injects in a solution of the kernels, which itself gives only the sum at each node.

A PQ unit injects its schedule at the node's voltage, less what its shunt draws. The *residual* of a node is what its
branches carry away beyond the schedules of all its units. It is divided as runpp does:

    MW      among the units that balance the grid: by their slack weights, or else equally
    Mvar    among the regulating units, so that each stands at the same fraction of its range, or else equally

`refactorized` reports the units' output with this, and `couplers` needs it for the balance of each bus.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints, sum_by
from .circuit import Circuit
from .units import NodeSchedule, Phasors, Units, scaled_by_shares

# What runpp takes for a missing reactive limit when it divides a node's Mvar.
_UNLIMITED_MVAR = 1e9


def unit_power(
    circuit: Circuit, units: Units, vm_pu: Floats, end_mva: Phasors, *, loads_at_1_pu: bool = False
) -> Phasors:
    """Return the MVA that each of `units` injects into its bus, as units x outages. It is zero without supply.

    `vm_pu` is nodes x outages, and `end_mva` is what enters the circuit's branches, as branches x outages x 2 ends.
    With `loads_at_1_pu`, the PQ units count at their power at 1 pu, as they do in the outputs that runpp gives
    generators.
    """
    outflow_mva = sum(_complex_sum_by(circuit.ends[:, end], end_mva[:, :, end], len(circuit)) for end in (0, 1))
    in_service = np.flatnonzero(units.node >= 0)
    power = np.zeros((len(units.node), vm_pu.shape[1]), dtype=complex)
    power[in_service] = _divided(units.take(in_service), vm_pu, np.asarray(outflow_mva), loads_at_1_pu=loads_at_1_pu)
    has_branch = units.internal_branch >= 0
    power[has_branch] -= end_mva[units.internal_branch[has_branch], :, 0]
    return power


def _complex_sum_by(groups: Ints, values: Phasors, size: int) -> Phasors:
    return sum_by(groups, values.real, size) + 1j * sum_by(groups, values.imag, size)


def _divided(units: Units, vm_pu: Floats, outflow_mva: Phasors, *, loads_at_1_pu: bool) -> Phasors:
    """Divide each node's `outflow_mva` (nodes x outages) among the `units`, which are all in service."""
    node = units.node
    regulates = units.regulates_voltage
    vm = vm_pu[node]
    scheduled = np.where(regulates, units.power.real, units.power)[:, None] - units.shunt.conj()[:, None] * vm**2
    balances = units.balances_mw
    if units.zip_shares.any() and not loads_at_1_pu:
        shares = NodeSchedule.of(units, len(vm_pu)).zip_shares[node]
        by_current, by_impedance = scaled_by_shares((units.power * ~regulates)[:, None], shares).T
        scheduled += by_current[:, None] * (vm - 1) + by_impedance[:, None] * (vm**2 - 1)
        # At a reactive limit, a unit's MW depend on the voltage as its node's loads do.
        balances = balances | (regulates & ~units.at_nodes_with(balances))

    residual_mva = outflow_mva - _complex_sum_by(node, scheduled, len(vm_pu))
    mw = residual_mva.real[node] * shares_within_nodes(node, units.slack_weight, balances)[:, None]
    mvar = _divided_mvar(units, residual_mva.imag)
    if loads_at_1_pu:  # a unit at a limit is reported there, whatever the loads beside it draw
        held = units.is_held_to_range
        mvar[held] = mvar[held].clip(units.mvar_range[held, :1], units.mvar_range[held, 1:])
    return np.asarray((scheduled + mw + 1j * mvar) * (vm > 0))


def shares_within_nodes(node: Ints, weight: Floats, takes_part: Bools) -> Floats:
    """Return each unit's share of its node: by `weight` among those that take part, or equally if they have none."""
    weight = weight * takes_part
    weight = np.where(np.bincount(node, weight)[node] != 0, weight, takes_part)
    total = np.bincount(node, weight)[node]
    return np.asarray(weight / np.where(total != 0, total, 1.0))


def _divided_mvar(units: Units, node_mvar: Floats) -> Floats:
    """Return each regulating unit's part of `node_mvar` (nodes x outages), as units x outages."""
    node = units.node
    n_nodes = len(node_mvar)
    regulates = units.regulates_voltage
    lowest, highest = (units.mvar_range.clip(-_UNLIMITED_MVAR, _UNLIMITED_MVAR) * regulates[:, None]).T
    width = highest - lowest
    lowest = np.where(np.bincount(node, width)[node] != 0, lowest, 0.0)
    above_lowest_mvar = node_mvar[node] - np.bincount(node, lowest)[node, None]
    mvar = lowest[:, None] + shares_within_nodes(node, width, regulates)[:, None] * above_lowest_mvar

    # A slack delivers what the other units of its node have no room for.
    is_held = units.is_held_beside_slack
    if is_held.any():
        beyond_mvar = (mvar - mvar.clip(units.mvar_range[:, :1], units.mvar_range[:, 1:])) * is_held[:, None]
        slack_share = shares_within_nodes(node, width, units.is_slack)
        mvar += sum_by(node, beyond_mvar, n_nodes)[node] * slack_share[:, None] - beyond_mvar
    return np.asarray(mvar)
