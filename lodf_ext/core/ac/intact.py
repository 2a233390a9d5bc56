"""The intact grid as the kernels have solved it, with the factors of its Jacobian in each round of reactive limits.

After an outage, each round limits nearly the same nodes as that round of the intact grid did. So `solver` iterates the
outages of each round on the intact factors of the same round. Without reactive limits there is just one.

`screening` builds one `IntactGrid` per snapshot.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Ints, floats, ints
from ..network.topology import SpanningTree, find_spanning_tree
from .circuit import Circuit
from .equations import Equations, Sparsity
from .jacobian import Factors
from .lane_data import IntactArrays, IntactRounds, LimitedNodes
from .units import ANGLE

# The solution must not differ from the host's by more than this at any node.
_MAX_DIFFERENCE_PU = 1e-5


class NodeSelection:
    """Some nodes of a circuit, in rising order, and per node of the circuit its `position` among them, or -1."""

    def __init__(self, nodes: Ints, n_nodes: int) -> None:
        self.nodes = np.unique(nodes)
        self.position = np.full(n_nodes + 1, -1)  # the extra last entry serves the node number -1
        self.position[self.nodes] = np.arange(len(self.nodes))

    def __len__(self) -> int:
        return len(self.nodes)


class IntactGrid:
    """Solves the host's circuit again, to the tolerance used here.

    Attributes
    ----------
    equals_host
        Whether that has ended at the host's solution. If not, the other attributes are of no use.
    circuit
        The circuit with its nodes in elimination order, and with the voltages of the last round.
    equations, rounds
        Its equations, and their solution in each round.
    arrays
        The same, as the kernels take them.
    limited
        The nodes at which a reactive limit is enforced, or would be once other units there have gone out.
    has_zip_loads, is_at_zip_load
        Whether any load depends on the voltage, and per unit whether one at its node does.
    is_zip_load_beside_slack
        Per unit, whether it is a PQ unit at such a node, and another unit there balances the grid.
    fuses_different_loads
        Whether a node of several buses has loads that depend on the voltage in different ways.
    distributes_slack, is_in_shared_island
        Whether any island has a distributed slack, and per node whether its island has.
    suits_compensation
        Whether `solver` can solve outages on these factors. If not, each gets a factorization of its own.
    terms_by_limit
        `NodeSchedule.terms_by_limit` of all nodes.
    tree
        A spanning tree rooted at the angle references, which tells which branches are bridges and what each cuts off.
    """

    def __init__(self, circuit: Circuit) -> None:
        circuit, sparsity = Sparsity.ordered(circuit)
        self.equations = Equations(circuit, sparsity)
        self.rounds = list(self.equations.rounds(circuit.voltage))
        solution = self.rounds[-1]
        references = self.equations.shared_references
        difference_pu = np.abs(solution.voltage - circuit.voltage).max()
        self.equals_host = bool(solution.converged and difference_pu <= _MAX_DIFFERENCE_PU)
        self.circuit = replace(circuit, voltage=solution.voltage)

        units = circuit.units
        has_limit = units.is_held_to_range & np.isfinite(units.mvar_range).any(axis=1)
        self.limited = NodeSelection(units.node[has_limit], len(circuit))
        self.is_at_zip_load = units.is_at_zip_load  # per unit
        self.has_zip_loads = bool(self.is_at_zip_load.any())
        self.is_zip_load_beside_slack = (
            self.is_at_zip_load & ~units.regulates_voltage & units.at_nodes_with(units.balances_mw)
        )
        self.fuses_different_loads = self.has_zip_loads and _fuses_different_loads(circuit)
        # The solver has one slack level per outage, and does not change the schedule between rounds.
        self.suits_compensation = len(references) <= 1 and not self.equations.reschedules
        self.distributes_slack = bool(len(references))
        island = circuit.islands()
        self.is_in_shared_island = np.isin(island, island[references])
        self.terms_by_limit = circuit.schedule.terms_by_limit()
        self.tree = _tree_from_references(circuit)
        with np.errstate(all="ignore"):  # a solution that has failed may hold anything
            self.arrays = self._arrays()

    def _arrays(self) -> IntactArrays:
        equations = self.equations
        schedule = self.circuit.schedule
        matrix = equations.admittance_matrix
        limited_schedule = schedule.take(self.limited.nodes)
        reference = int(equations.shared_references[0]) if self.distributes_slack else -1
        voltage = np.stack([solved.voltage for solved in self.rounds])
        terms = np.stack([solved.injection_terms for solved in self.rounds])
        responses = [
            equations.slack_response(solved.factors) if self.distributes_slack else np.zeros((0, 2))
            for solved in self.rounds
        ]
        rounds = IntactRounds(
            voltage=voltage,
            voltage_ratio=voltage / np.roll(voltage, 1, axis=0),
            vm_squared=np.abs(voltage) ** 2,
            injection=terms[:, :, 0].copy(),
            zip_terms=terms[:, : len(self.circuit) if self.has_zip_loads else 0, 1:].copy(),
            slack_level=floats([solved.slack_level[reference] for solved in self.rounds]),
            slack_response=np.stack(responses),
            is_fixed=np.stack([solved.is_fixed for solved in self.rounds]),
            at_limit=ints([solved.at_limit[self.limited.nodes] for solved in self.rounds]),
            factors=Factors._make(map(np.stack, zip(*(solved.factors for solved in self.rounds), strict=True))),
        )
        return IntactArrays(
            row_start=matrix.indptr.astype(np.uint32),
            column=matrix.indices.astype(np.uint32),
            admittance=matrix.data,
            pattern=equations.sparsity.pattern,
            penalty=equations.penalty,
            mismatch_weight=equations.mismatch_weight,
            largest_tolerance_mva=float(equations.mismatch_weight.min() ** -0.5),
            slack_weight=floats(schedule.slack_weight),
            reference=reference,
            limited=LimitedNodes(
                node=self.limited.nodes,
                position=self.limited.position,
                net_mvar_range=floats(limited_schedule.net_mvar_range()),
                terms_by_limit=self.terms_by_limit[self.limited.nodes],
                vm_set_pu=limited_schedule.vm_set_pu,
            ),
            rounds=rounds,
        )


def _fuses_different_loads(circuit: Circuit) -> bool:
    units = circuit.units
    loads = units.take(np.flatnonzero((units.node >= 0) & (units.zip_rank >= 0)))
    n_buses = np.bincount(circuit.bus_node[circuit.bus_node >= 0], minlength=len(circuit))
    differs = ~np.isclose(loads.zip_shares, circuit.schedule.zip_shares[loads.node], rtol=0.0).all(axis=1)
    return bool((differs & (n_buses[loads.node] > 1)).any())


def _tree_from_references(circuit: Circuit) -> SpanningTree:
    """Return a spanning tree of the live branches. The angle references are merged into its root, an extra node."""
    root = len(circuit)
    tree_node = np.where(circuit.schedule.is_fixed[:, ANGLE], root, np.arange(len(circuit)))
    from_node = ints(tree_node[circuit.ends[:, 0]])
    to_node = ints(tree_node[circuit.ends[:, 1]])
    return find_spanning_tree(from_node, to_node, circuit.branch_is_live, root)
