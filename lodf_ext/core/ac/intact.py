"""The intact grid as the kernels have solved it, with the factors of its Jacobian in each round of reactive limits.

After an outage, each round limits nearly the same nodes as that round of the intact grid did. So `solver` iterates the
outages of each round on the intact factors of the same round. Without reactive limits there is just one.

`screening` builds one `IntactGrid` per snapshot.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Ints, ints
from ..network.topology import SpanningTree, find_spanning_tree
from .circuit import Circuit
from .equations import Equations, Sparsity
from .units import ANGLE

# The solution must not differ from the host's by more than this at any node.
_MAX_DIFFERENCE_PU = 1e-5


class ModelMismatchError(ArithmeticError):
    """The host's solution does not solve the circuit that was read from the host."""


class NodeSelection:
    """Some nodes of a circuit, in rising order, and per node of the circuit its `position` among them, or -1."""

    def __init__(self, nodes: Ints, n_nodes: int) -> None:
        self.nodes = np.unique(nodes)
        self.position = np.full(n_nodes + 1, -1)  # the extra last entry serves the node number -1
        self.position[self.nodes] = np.arange(len(self.nodes))

    def __len__(self) -> int:
        return len(self.nodes)


class IntactGrid:
    """Solves the host's circuit again, to the tolerance used here. Raises `ModelMismatchError` if that ends elsewhere.

    Attributes
    ----------
    circuit
        The circuit with its nodes in elimination order, and with the voltages of the last round.
    equations, rounds
        Its equations, and their solution in each round.
    slack_responses
        Per round, `Equations.slack_response`. It has no rows without a distributed slack.
    limited
        The nodes at which a reactive limit is enforced, or would be once other units there have gone out.
    has_zip_loads, is_at_zip_load
        Whether any load depends on the voltage, and per unit whether one at its node does.
    fuses_different_loads
        Whether a node of several buses has loads that depend on the voltage in different ways.
    distributes_slack, is_in_shared_island
        Whether any island has a distributed slack, and per node whether its island has.
    suits_compensation
        Whether `solver` can solve outages on these factors. If not, each gets a factorization of its own.
    tree
        A spanning tree rooted at the angle references, which tells which branches are bridges and what each cuts off.
    """

    def __init__(self, circuit: Circuit) -> None:
        circuit, sparsity = Sparsity.ordered(circuit)
        self.equations = Equations(circuit, sparsity)
        self.rounds = list(self.equations.rounds(circuit.voltage))
        solution = self.rounds[-1]
        references = self.equations.shared_references
        if not solution.converged or np.abs(solution.voltage - circuit.voltage).max() > _MAX_DIFFERENCE_PU:
            raise ModelMismatchError
        self.circuit = replace(circuit, voltage=solution.voltage)
        self.slack_responses = [
            self.equations.slack_response(solved.factors) if len(references) else np.zeros((0, 2))
            for solved in self.rounds
        ]

        units = circuit.units
        has_limit = units.is_held_to_range & np.isfinite(units.mvar_range).any(axis=1)
        self.limited = NodeSelection(units.node[has_limit], len(circuit))
        self.is_at_zip_load = units.is_at_zip_load  # per unit
        self.has_zip_loads = bool(self.is_at_zip_load.any())
        self.fuses_different_loads = self.has_zip_loads and _fuses_different_loads(circuit)
        # The solver has one slack level per outage, and does not change the schedule between rounds.
        is_rescheduled = self.is_at_zip_load & (units.is_slack | (units.slack_weight != 0))
        reschedules = len(references) and len(self.limited) and is_rescheduled.any()
        self.suits_compensation = len(references) <= 1 and not reschedules
        self.distributes_slack = bool(len(references))
        island = circuit.islands()
        self.is_in_shared_island = np.isin(island, island[references])
        self.tree = _tree_from_references(circuit)


def _fuses_different_loads(circuit: Circuit) -> bool:
    units = circuit.units
    loads = units.take(np.flatnonzero((units.node >= 0) & (units.zip_rank >= 0)))
    n_buses = np.bincount(circuit.bus_node[circuit.bus_node >= 0], minlength=len(circuit))
    differs = ~np.isclose(loads.zip_shares, circuit.schedule.zip_shares[loads.node], rtol=0.0).all(axis=1)
    return bool((differs & (n_buses[loads.node] > 1)).any())


def _tree_from_references(circuit: Circuit) -> SpanningTree:
    """Return a spanning tree of the live branches. All angle references are merged into its root, an extra last node."""
    root = len(circuit)
    tree_node = np.where(circuit.schedule.is_fixed[:, ANGLE], root, np.arange(len(circuit)))
    from_node = ints(tree_node[circuit.ends[:, 0]])
    to_node = ints(tree_node[circuit.ends[:, 1]])
    return find_spanning_tree(from_node, to_node, circuit.branch_is_live, root)
