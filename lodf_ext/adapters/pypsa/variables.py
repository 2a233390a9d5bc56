"""The units' power and its bounds, as expressions in the variables of PyPSA's linopy model.

    injection of a generator or store  =  sign x p
    injection of a storage unit        =  sign x (p_dispatch - p_store)
    injection at a link's port         =  -p at bus0, and efficiency x p at the others (for a process, rate x p)
    injection of a load or shunt       =  a constant

`PypsaOptimiser` writes the security constraints with these. A variable is known by its *label*, the number that linopy
gives it, and a label of -1 means that there is none. A `snapshot` is a position among the model's snapshots.
"""

import re
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Bools, Floats, Ints, ints
from ...core.dispatch.model import DOWN, UP, PowerBounds
from ...core.lp.program import Affine, selection_matrix
from ..flexibility import SetPoints
from ..host import Host
from . import units
from .columns import numbers
from .flexibility import ROLES

# The variables of each dispatchable component with one bus, and how each counts towards its power.
_POWER_VARIABLES = {"Generator": {"p": 1}, "Store": {"p": 1}, "StorageUnit": {"p_dispatch": 1, "p_store": -1}}
# The names of PyPSA's constraints that bound a power variable, such as "Generator-fix-p-upper".
_BOUND_CONSTRAINT = re.compile(
    r"(?P<component>\w+)-(?:fix|ext|com|com-ext|com-mod)-(?P<attribute>p|p_dispatch|p_store)-(?P<side>lower|upper).*"
)


class PortResponses(NamedTuple):
    """How the units' injections follow the set points, with an entry for each port of each set point's element."""

    unit: Ints
    set_point: Ints  # a position in the `SetPoints`
    mw_per_mw: Floats  # entries x snapshots: the MW injected per MW more of set point; 0 if it cannot respond at once


class _PowerTerm(NamedTuple):
    """A term of the injection of each element of one component: factor x variable."""

    unit: Ints  # per element: the unit that injects it, or -1 for a port that is not connected
    labels: Ints  # elements x snapshots
    factor: Floats  # elements x snapshots, or elements x 1


class _Port(NamedTuple):
    """The injection at one port of each link or process: factor x variable."""

    labels: Ints  # elements x snapshots
    factor: Floats  # elements x snapshots
    is_immediate: Bools  # per element: the variable is the same snapshot's `p`, so no delay or piecewise efficiency


class _VariableLimits(NamedTuple):
    """What the rows of one constraint say of the variables that they bound, with an entry for each such variable."""

    element: Ints  # the row of the variable's element in its table
    snapshot: Ints
    limit: Affine  # the variable's value at which the row is tight


class Variables:
    """Reads the model of `host.net`, which covers `times`, the positions of its snapshots in `n.snapshots`."""

    def __init__(self, host: Host, times: Ints) -> None:
        self._host = host
        self._n = host.net
        self._times = times

    def labels(self, component: str, attribute: str) -> Ints:
        """Return the label of each element's variable, as elements x snapshots, or elements x 1 for a capacity."""
        name = f"{component}-{attribute}"
        elements = self._host.tables[component].labels
        n_columns = 1 if attribute.endswith("_nom") else len(self._times)
        labels = np.full((len(elements), n_columns), -1)
        if name in self._n.model.variables:
            modelled = self._n.model.variables[name].labels.transpose("name", ...)
            labels[elements.get_indexer(modelled.indexes["name"])] = modelled.to_numpy().reshape(-1, n_columns)
        return labels

    def power(self) -> Affine:
        """Return the MW that each unit injects. Its expression in a snapshot is number unit x len(times) + snapshot."""
        host = self._host
        n_snapshots = len(self._times)
        constant = np.zeros((len(host.grid.unit_bus), n_snapshots))
        fixed_units = np.concatenate([host.tables[component].units[:, 0] for component in ("Load", "ShuntImpedance")])
        constant[fixed_units] = units.power(host, "setpoints", self._times)[fixed_units]

        expressions = []
        labels = []
        factors = []
        for term in self._power_terms():
            element, snapshot = np.nonzero((term.labels >= 0) & (term.unit >= 0)[:, None])
            expressions.append(term.unit[element] * n_snapshots + snapshot)
            labels.append(term.labels[element, snapshot])
            factors.append(np.broadcast_to(term.factor, term.labels.shape)[element, snapshot])
        columns = np.concatenate(labels)
        shape = (constant.size, int(columns.max(initial=0)) + 1)
        matrix = sparse.csr_array((np.concatenate(factors), (np.concatenate(expressions), columns)), shape)
        return Affine(matrix=matrix, constant=constant.ravel())

    def _power_terms(self) -> list[_PowerTerm]:
        """Return a term for each power variable of the components with one bus, and for each port of the others."""
        tables = self._host.tables
        terms = []
        for component, sign_by_attribute in _POWER_VARIABLES.items():
            for attribute, sign in sign_by_attribute.items():
                labels = self.labels(component, attribute)
                factor = sign * self._sign(component)
                terms.append(_PowerTerm(unit=tables[component].units[:, 0], labels=labels, factor=factor))
        for component in units.MULTI_PORTS:
            for port, unit in zip(self._ports(component), tables[component].units.T, strict=True):
                terms.append(_PowerTerm(unit=unit, labels=port.labels, factor=port.factor))
        return terms

    def _sign(self, component: str) -> Floats:
        """Return the MW that each element injects per unit of its power variable, as elements x 1."""
        return numbers(self._n, component, "sign")[:, None]

    def _injection_per_p(self, component: str, port: str) -> Floats:
        """Return the MW injected at the port per MW of each link's or process's `p`, as elements x snapshots."""
        return -units.drawn_per_mw(self._n, component, port, self._times)

    def _ports(self, component: str) -> list[_Port]:
        return [self._port(component, port) for port in units.ports(self._n, component)]

    def _port(self, component: str, port: str) -> _Port:
        """Return the variable behind the injection at this port of each link or process, and its factor."""
        n = self._n
        # A port with a piecewise efficiency has a variable of its own, which is the injection itself.
        piecewise_labels = self.labels(component, f"p{port}_piecewise")
        is_piecewise = piecewise_labels >= 0
        labels = np.where(is_piecewise, piecewise_labels, self.labels(component, "p"))
        factor = np.where(is_piecewise, 1.0, self._injection_per_p(component, port))

        # A port with a delay injects what was sent in an earlier snapshot, or nothing if there is no such snapshot.
        suffix = "" if component == "Link" and port == "1" else port
        delay = numbers(n, component, f"delay{suffix}", 0.0)
        is_cyclic = numbers(n, component, f"cyclic_delay{suffix}", 1)
        is_delayed = delay > 0
        snapshots = n.snapshots[self._times]
        for row in np.flatnonzero(is_delayed).tolist():
            sent_in, has_arrived = n.components[component].get_delay_source_indexer(
                snapshots, n.snapshot_weightings["generators"].loc[snapshots], int(delay[row]), bool(is_cyclic[row])
            )
            labels[row] = np.where(has_arrived, labels[row, sent_in], -1)
            factor[row] = factor[row, sent_in]
        return _Port(labels=labels, factor=factor, is_immediate=~is_delayed & ~is_piecewise.any(axis=1))

    def responses(self, set_points: SetPoints) -> PortResponses:
        """Return how the injection at each port changes with the set point of its element."""
        set_point_of_unit = np.full(len(self._host.grid.unit_bus) + 1, -1)  # the last entry is for a unit of -1
        set_point_of_unit[set_points.unit] = np.arange(len(set_points.unit))
        parts = [PortResponses(unit=ints(), set_point=ints(), mw_per_mw=np.zeros((0, len(self._times))))]
        for component in ROLES:
            table = self._host.tables[component]
            if not len(table.labels):
                continue
            set_point = set_point_of_unit[table.units[:, 0]]
            for unit, mw_per_mw in zip(table.units.T, self._response_by_port(component), strict=True):
                exists = (unit >= 0) & (set_point >= 0)
                parts.append(PortResponses(unit=unit[exists], set_point=set_point[exists], mw_per_mw=mw_per_mw[exists]))
        return PortResponses._make(map(np.concatenate, zip(*parts, strict=True)))

    def _response_by_port(self, component: str) -> list[Floats]:
        """Return, for each port, the MW injected per MW more of set point, as elements x snapshots.

        That is 0 where the element has no variable, and for a link with a delay or a piecewise efficiency at any port.
        """
        if component in _POWER_VARIABLES:
            first_attribute = next(iter(_POWER_VARIABLES[component]))
            has_variable = self.labels(component, first_attribute) >= 0
            return [self._sign(component) * has_variable]
        # The set point of a link or a process is the MW that its first port draws.
        ports = self._ports(component)
        first = ports[0]
        is_immediate = np.all([port.is_immediate for port in ports], axis=0)
        responds = is_immediate[:, None] & (first.labels >= 0) & (first.factor != 0)
        return [
            np.divide(-port.factor, first.factor, out=np.zeros(port.factor.shape), where=responds) for port in ports
        ]

    def bounds(self) -> dict[int, PowerBounds]:
        """Return the bounds of the units' injections, by direction (UP and DOWN). A link's are at its first port.

        They are taken from the model's own constraints, which know of commitment, expansion, modules and maintenance.
        """
        no_bounds = PowerBounds(unit=ints(), snapshot=ints(), bound=Affine.of(ints()))
        parts = {UP: [no_bounds], DOWN: [no_bounds]}
        for name, constraint in self._n.model.constraints.items():
            match = _BOUND_CONSTRAINT.fullmatch(name)
            if match is None or match["component"] not in ROLES:
                continue
            component = match["component"]
            attribute = match["attribute"]
            if attribute != "p" and match["side"] == "lower":
                continue  # the lower bounds of p_dispatch and p_store do not bound their difference

            limits = self._variable_limits(constraint, self.labels(component, attribute))
            if component in _POWER_VARIABLES:
                factor = self._sign(component)[limits.element, 0] * _POWER_VARIABLES[component][attribute]
            else:
                factor = self._injection_per_p(component, "0")[limits.element, limits.snapshot]
            # The injection is factor x variable, so a negative factor turns an upper bound into a lower one.
            bounded_direction = np.sign(factor) * (UP if match["side"] == "upper" else DOWN)
            bound = limits.limit.times(bounded_direction * factor)
            unit = self._host.tables[component].units[limits.element, 0]
            for direction in (UP, DOWN):
                chosen = bounded_direction == direction
                parts[direction].append(
                    PowerBounds(unit=unit[chosen], snapshot=limits.snapshot[chosen], bound=bound.take(chosen))
                )
        return {direction: _joined(bounds) for direction, bounds in parts.items()}

    def _variable_limits(self, constraint: Any, bounded_labels: Ints) -> _VariableLimits:
        """Solve each row of a linopy constraint for the variable x that it bounds.

        x is one of `bounded_labels`, which is elements x snapshots. From the row  a x + (other terms) <= rhs,  or
        >= rhs, its limit is  (rhs - other terms) / a.
        """
        dimensions = constraint.labels.dims
        rhs = constraint.rhs.transpose(*dimensions).to_numpy()
        is_row = (constraint.labels.to_numpy() >= 0) & np.isfinite(rhs)
        labels = constraint.vars.transpose(*dimensions, ...).to_numpy()[is_row]  # rows x terms
        coefficients = constraint.coeffs.transpose(*dimensions, ...).to_numpy()[is_row]

        # For each label: its flat position in `bounded_labels`, or -1. The last entry is for the label -1.
        n_labels = max(labels.max(initial=0), bounded_labels.max(initial=0)) + 1
        position_of_label = np.full(n_labels + 1, -1)
        position_of_label[bounded_labels[bounded_labels >= 0]] = np.flatnonzero(bounded_labels >= 0)
        is_bounded_term = position_of_label[labels] >= 0

        # Move the other terms to the right-hand side.
        moved = np.where(is_bounded_term | (labels < 0), 0.0, -np.nan_to_num(coefficients))
        moved_row, moved_term = np.nonzero(moved)
        matrix = sparse.csr_array(
            (moved[moved_row, moved_term], (moved_row, labels[moved_row, moved_term])), (len(labels), n_labels)
        )
        right_side = Affine(matrix=matrix, constant=rhs[is_row])

        row, term = np.nonzero(is_bounded_term)
        limit = right_side.combined(selection_matrix(row, 1 / coefficients[row, term], len(labels)))
        element, snapshot = np.divmod(position_of_label[labels[row, term]], len(self._times))
        return _VariableLimits(element=element, snapshot=snapshot, limit=limit)


def _joined(parts: list[PowerBounds]) -> PowerBounds:
    return PowerBounds(
        unit=np.concatenate([part.unit for part in parts]),
        snapshot=np.concatenate([part.snapshot for part in parts]),
        bound=Affine.stacked([part.bound for part in parts]),
    )
