"""The units of the AC model, and what they schedule at each node.

A node's scheduled injection at the voltage magnitude v is that of a ZIP load:

    S(v) = S0 + S1 v + S2 v^2

The rules are those of pandapower's runpp, of which PyPSA's are a special case:

- The units that regulate a node's voltage schedule only MW. All others (the *PQ units*) schedule MW and Mvar.
- The shares of constant current and constant impedance are the mean over the loads at a bus, whatever their size. They
  apply to all PQ units of the node. Of several buses in one node, that of the highest rank decides.
- The regulating units of a node reach their reactive limits together, at the sum of those limits. They then count as
  PQ units, and are never released. A slack's node is exempt.

`Circuit` keeps a `NodeSchedule` for all nodes, and `changes` one for the nodes that an outage touches.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Floats, Ints

Phasors = NDArray[np.complex128]
# The two unknowns of a node, as positions on the last axis of an array.
ANGLE = 0
MAGNITUDE = 1
# Says for each node at which reactive limit its regulating units are held: 1 at the maximum, -1 at the minimum, else 0.
LimitStates = NDArray[np.int8]
# For a node this near a reactive limit, the host's rounding errors decide whether it is beyond it.
TIE_MVAR = 1e-7


class Units(NamedTuple):
    """What each unit (generator, load, shunt ...) adds to its node.

    The units of the grid come first. After them come the host's internal ones, such as the voltage source of an xward.
    """

    node: Ints  # -1 for a unit that is out of service or without supply
    power: Phasors  # the MVA that it is scheduled to inject at 1 pu; a regulating unit's Mvar are not used
    shunt: Phasors  # its admittance to ground
    internal_branch: Ints  # a branch inside the unit that goes out with it, such as the impedance of an xward; else -1

    regulates_voltage: Bools  # it holds the voltage magnitude of its node, unless it is at a reactive limit
    vm_set_pu: Floats  # the magnitude that it holds, or would hold as a slack
    mvar_range: Floats  # units x (lowest, highest), by which the regulating units of a node share its Mvar
    enforces_range: Bools  # the power flow holds it to that range, unless it is at a slack's node
    range_follows_mw: Bools  # the range is read off a capability curve

    is_slack: Bools
    holds_angle: Bools  # every slack does, except that a distributed slack has one angle reference per island
    slack_weight: Floats  # its participation factor in a distributed slack, not normalised
    takes_slack_share: Bools  # it has such a weight, or delivers the share of one that belongs to its bus

    # Units x (constant current, constant impedance): a load's shares, for MW in the real part and for Mvar in the
    # imaginary part.
    zip_shares: Phasors
    zip_rank: Ints  # for a load, the rank of its bus; -1 for any other unit

    @staticmethod
    def blank(n_units: int) -> "Units":
        """Return units that are out of service and add nothing, for an adapter to fill in."""
        return Units(
            node=np.full(n_units, -1),
            power=np.zeros(n_units, dtype=complex),
            shunt=np.zeros(n_units, dtype=complex),
            internal_branch=np.full(n_units, -1),
            regulates_voltage=np.zeros(n_units, dtype=bool),
            vm_set_pu=np.ones(n_units),
            mvar_range=np.tile([-np.inf, np.inf], (n_units, 1)),
            enforces_range=np.zeros(n_units, dtype=bool),
            range_follows_mw=np.zeros(n_units, dtype=bool),
            is_slack=np.zeros(n_units, dtype=bool),
            holds_angle=np.zeros(n_units, dtype=bool),
            slack_weight=np.zeros(n_units),
            takes_slack_share=np.zeros(n_units, dtype=bool),
            zip_shares=np.zeros((n_units, 2), dtype=complex),
            zip_rank=np.full(n_units, -1),
        )

    def take(self, which: Ints | slice) -> "Units":
        """Return only these units."""
        return Units._make(field[which] for field in self)

    def without(self, lost_units: Ints) -> "Units":
        """Return a copy in which the `lost_units` are out of service."""
        node = self.node.copy()
        node[lost_units] = -1
        return self._replace(node=node)

    def with_new_slacks(self, new_slacks: Ints) -> "Units":
        """Return a copy in which these units are slacks too."""
        is_new = np.zeros(len(self.node), dtype=bool)
        is_new[new_slacks] = True
        return self._replace(
            regulates_voltage=self.regulates_voltage | is_new,
            is_slack=self.is_slack | is_new,
            holds_angle=self.holds_angle | is_new,
        )

    def with_added_mw(self, added_mw: Floats | None) -> "Units":
        """Return a copy in which each unit of the grid is scheduled for that much more, or these units for None."""
        if added_mw is None:
            return self
        return self._replace(power=self.power + np.pad(added_mw, (0, len(self.node) - len(added_mw))))

    def at_nodes_with(self, is_marked: Bools) -> Bools:
        """Return per unit whether it is in service at a node that has a marked unit."""
        node_is_marked = np.zeros(self.node.max(initial=0) + 2, dtype=bool)
        node_is_marked[self.node[is_marked]] = True
        node_is_marked[-1] = False  # the entry for the node number -1
        return node_is_marked[self.node]

    @property
    def is_at_zip_load(self) -> Bools:
        """Per unit, whether it is in service at a node with a load that depends on the voltage."""
        return self.at_nodes_with(np.asarray(self.zip_shares.any(axis=1)))

    @property
    def balances_mw(self) -> Bools:
        """Per unit, whether the power flow sets its MW: as a share of a distributed slack, or else as a slack."""
        is_lone_slack = self.is_slack & ~self.at_nodes_with(self.takes_slack_share)
        return (self.node >= 0) & (self.takes_slack_share | is_lone_slack)

    @property
    def is_held_to_range(self) -> Bools:
        """Per unit, whether the power flow turns it into a PQ unit at a reactive limit."""
        return (self.node >= 0) & self.regulates_voltage & self.enforces_range & ~self.at_nodes_with(self.is_slack)

    @property
    def is_held_beside_slack(self) -> Bools:
        """Per unit, whether the host holds it to a limit at a slack's node. That leaves the node's voltage as it is."""
        has_limit = self.regulates_voltage & self.enforces_range & np.isfinite(self.mvar_range).any(axis=1)
        return np.asarray(has_limit & ~self.is_slack & self.at_nodes_with(self.is_slack))

    @property
    def has_room_between_limits(self) -> Bools:
        """Per unit, whether it is held to a range that is more than one value."""
        return self.is_held_to_range & (self.mvar_range[:, 0] < self.mvar_range[:, 1])


class NodeSchedule(NamedTuple):
    """What the units of each node add up to. The leading axes of all arrays are nodes, or outages x nodes."""

    regulating_mw: Floats  # the MW of the regulating units
    pq_mva: Phasors  # the MVA of the PQ units, at 1 pu
    zip_shares: Phasors  # ... x (constant current, constant impedance), as in `Units`
    shunt: Phasors
    slack_weight: Floats
    is_fixed: (
        Bools  # ... x (ANGLE, MAGNITUDE): both at a slack, the magnitude at a PV node, before any limit is reached
    )
    vm_set_pu: Floats  # where the magnitude is fixed; NaN at a node without supply, which is fixed wherever it is
    mvar_range: Floats  # ... x (lowest, highest): the enforced limits of the regulating units; infinite for none

    @staticmethod
    def of(units: Units, n_nodes: int) -> "NodeSchedule":
        """Add up the units that are in service, by the rules at the top of this module."""
        units = units.take(np.flatnonzero(units.node >= 0))
        node = units.node
        regulates = units.regulates_voltage

        is_fixed = np.zeros((n_nodes, 2), dtype=bool)
        is_fixed[node[units.holds_angle], ANGLE] = True
        is_fixed[node[regulates], MAGNITUDE] = True
        vm_set_pu = np.ones(n_nodes)
        vm_set_pu[node[regulates]] = units.vm_set_pu[regulates]

        ranges = np.where(units.is_held_to_range[:, None], units.mvar_range, [-np.inf, np.inf])[regulates]
        range_sums = np.stack([sum_at(node[regulates], bound, n_nodes).real for bound in ranges.T], axis=1)
        return NodeSchedule(
            regulating_mw=sum_at(node, units.power.real * regulates, n_nodes).real,
            pq_mva=sum_at(node, units.power * ~regulates, n_nodes),
            zip_shares=_mean_zip_shares(units, n_nodes),
            shunt=sum_at(node, units.shunt, n_nodes),
            slack_weight=sum_at(node, units.slack_weight, n_nodes).real,
            is_fixed=is_fixed,
            vm_set_pu=vm_set_pu,
            mvar_range=np.where(is_fixed[:, MAGNITUDE, None], range_sums, [-np.inf, np.inf]),
        )

    def take(self, nodes: Ints) -> "NodeSchedule":
        """Return a copy for these nodes, whose shape becomes the leading axes."""
        return NodeSchedule._make(field[nodes] for field in self)

    def cut_off(self, is_dead: Bools) -> None:
        """Fix the voltage of the nodes without supply, in place, so that they drop out of the equations."""
        self.is_fixed[is_dead] = True
        self.vm_set_pu[is_dead] = np.nan
        self.mvar_range[is_dead] = [-np.inf, np.inf]

    def fixed_with(self, at_limit: LimitStates) -> Bools:
        """Return `is_fixed`, with the magnitude released at the nodes that are at a reactive limit."""
        is_fixed = self.is_fixed.copy()
        is_fixed[..., MAGNITUDE] &= at_limit == 0
        return is_fixed

    def injection_terms(self, at_limit: LimitStates) -> Phasors:
        """Return S0, S1 and S2 in MVA, along a new last axis."""
        limit_mvar = np.where(at_limit > 0, self.mvar_range[..., 1], np.where(at_limit, self.mvar_range[..., 0], 0.0))
        total_mva = self.pq_mva + self.regulating_mw + 1j * limit_mvar
        dependent_terms = scaled_by_shares(np.where(at_limit, total_mva, self.pq_mva)[..., None], self.zip_shares)
        return np.concatenate([(total_mva - dependent_terms.sum(axis=-1))[..., None], dependent_terms], axis=-1)

    def terms_by_limit(self) -> Phasors:
        """Return `injection_terms` at the minimum, at no limit and at the maximum, as ... x 3 x (S0, S1, S2)."""
        with_new_axis = NodeSchedule._make(np.expand_dims(field, self.regulating_mw.ndim) for field in self)
        with np.errstate(invalid="ignore"):  # an infinite limit, which is never reached, gives NaN
            return np.ascontiguousarray(with_new_axis.injection_terms(np.array([-1, 0, 1], dtype=np.int8)))

    def net_mvar_range(self) -> Floats:
        """Return the range of net Mvar injected beyond which a PV node reaches a limit, as ... x (lowest, highest).

        runpp takes the PQ units at 1 pu for this, whatever the voltage.
        """
        return self.mvar_range + self.pq_mva.imag[..., None]


def limits_reached(net_mvar: Floats, lowest: Floats, highest: Floats) -> LimitStates:
    """Return which limit the net Mvar injected is beyond, for the two bounds of `NodeSchedule.net_mvar_range`."""
    return (net_mvar > highest).view(np.int8) - (net_mvar < lowest).view(np.int8)


def injection_at(terms: Phasors, vm_pu: Floats) -> Phasors:
    """Return S(v), from the result of `NodeSchedule.injection_terms`."""
    return terms[..., 0] + vm_pu * (terms[..., 1] + vm_pu * terms[..., 2])


def injection_slope_at(terms: Phasors, vm_pu: Floats) -> Phasors:
    """Return v dS/dv, which is the derivative by the relative change of magnitude."""
    return vm_pu * (terms[..., 1] + 2 * vm_pu * terms[..., 2])


def scaled_by_shares(mva: Phasors, shares: Phasors) -> Phasors:
    """Return the MW times the real part of `shares`, and the Mvar times the imaginary part."""
    return mva.real * shares.real + 1j * (mva.imag * shares.imag)


def sum_at(positions: Ints, values: Phasors | Floats, size: int) -> Phasors:
    """Return an array of `size` complex sums, with each value added at its position."""
    sums = np.bincount(positions, values.real, size).astype(complex)
    if np.iscomplexobj(values):
        sums.imag = np.bincount(positions, values.imag, size)
    return sums


def _mean_zip_shares(units: Units, n_nodes: int) -> Phasors:
    """Return per node the mean shares of the loads at its bus of highest rank. All `units` must be in service."""
    if not units.zip_shares.any():
        return np.zeros((n_nodes, 2), dtype=complex)
    highest_rank = np.zeros(n_nodes, dtype=np.int64)
    np.maximum.at(highest_rank, units.node, units.zip_rank)
    counts = units.zip_rank == highest_rank[units.node]
    node = units.node[counts]
    sums = np.stack([sum_at(node, shares, n_nodes) for shares in units.zip_shares[counts].T], axis=1)
    return sums / np.maximum(np.bincount(node, minlength=n_nodes), 1)[:, None]
