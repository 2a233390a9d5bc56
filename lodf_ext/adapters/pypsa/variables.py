"""The units' power and its bounds, in terms of the variables of PyPSA's model."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Ints, ints
from ...core.dispatch.model import DOWN, UP, PowerBounds
from ...core.lp.program import Affine, selection_matrix
from ..flexibility import SetPoints
from ..host import Host
from . import units
from .columns import numbers
from .flexibility import ROLES

# The variables of each one-port, and how each counts towards its power.
_POWER = {"Generator": {"p": 1}, "Store": {"p": 1}, "StorageUnit": {"p_dispatch": 1, "p_store": -1}}


class Variables:
    """Reads the model of `host.net`, which covers `times`. A unit's line is unit x len(times) + column."""

    def __init__(self, host: Host, times: Ints) -> None:
        self._host, self._n, self._times = host, host.net, times

    def labels(self, component: str, attribute: str) -> Ints:
        """Rows x columns (or x 1, for a capacity): the variable, or -1."""
        name, known = f"{component}-{attribute}", self._host.tables[component].labels
        labels = np.full((len(known), 1 if attribute.endswith("_nom") else len(self._times)), -1)
        if name in self._n.model.variables:
            array = self._n.model.variables[name].labels.transpose("name", ...)
            labels[known.get_indexer(array.indexes["name"])] = array.to_numpy().reshape(-1, labels.shape[1])
        return labels

    def power(self) -> Affine:
        host, count = self._host, len(self._times)
        constant = np.zeros((len(host.grid.unit_bus), count))
        fixed = np.concatenate([host.tables[component].units[:, 0] for component in ("Load", "ShuntImpedance")])
        constant[fixed] = units.power(host, "setpoints", self._times)[fixed]
        terms = [
            (host.tables[component].units[:, 0], self.labels(component, name), way * self._sign(component))
            for component, parts in _POWER.items()
            for name, way in parts.items()
        ]
        for component in units.MULTI_PORTS:
            ports = zip(units.ports(self._n, component), host.tables[component].units.T, strict=True)
            terms += [(own, *self._port(component, port)[:2]) for port, own in ports]
        lines, variables, weights = [], [], []
        for own, labels, weight in terms:
            row, column = np.nonzero((labels >= 0) & (own >= 0)[:, None])
            lines.append(own[row] * count + column)
            variables.append(labels[row, column])
            weights.append(np.broadcast_to(weight, labels.shape)[row, column])
        cells = np.concatenate(lines), np.concatenate(variables)
        shape = constant.size, int(cells[1].max(initial=0)) + 1
        return Affine(sparse.csr_array((np.concatenate(weights), cells), shape), constant.ravel())

    def _sign(self, component: str) -> Floats:
        return numbers(self._n, component, "sign")[:, None]

    def _rate(self, component: str, port: str) -> Floats:
        """Rows x columns: MW injected at the port per MW of the element's variable."""
        return -units.per_mw(self._n, component, port, self._times)

    def _port(self, component: str, port: str) -> tuple[Ints, Floats, Any]:
        """Rows x columns: the variable behind the port's power, and its factor. Per row: is that the present `p`?"""
        n, labels, rate = self._n, self.labels(component, "p"), self._rate(component, port)
        curved = self.labels(component, f"p{port}_piecewise")
        labels, rate = np.where(curved >= 0, curved, labels), np.where(curved >= 0, 1.0, rate)
        suffix = "" if component == "Link" and port == "1" else port
        delay, cyclic = numbers(n, component, f"delay{suffix}", 0.0), numbers(n, component, f"cyclic_delay{suffix}", 1)
        snapshots = n.snapshots[self._times]
        for row in np.flatnonzero(delay > 0).tolist():
            source, arrives = n.components[component].get_delay_source_indexer(
                snapshots, n.snapshot_weightings["generators"].loc[snapshots], int(delay[row]), bool(cyclic[row])
            )
            labels[row], rate[row] = np.where(arrives, labels[row, source], -1), rate[row, source]
        return labels, rate, ~(delay > 0) & (curved < 0).all(axis=1)

    def responses(self, set_points: SetPoints) -> tuple[Ints, Ints, Floats]:
        """Per port: its unit, its control, and for each column the MW injected per MW more of set point."""
        position = np.full(len(self._host.grid.unit_bus) + 1, -1)
        position[set_points.unit] = np.arange(len(set_points.unit))
        found = [(ints(), ints(), np.zeros((0, len(self._times))))]
        for component in (name for name in ROLES if len(self._host.tables[name].labels)):
            own = self._host.tables[component].units
            if component in _POWER:
                rates = [self._sign(component) * (self.labels(component, next(iter(_POWER[component]))) >= 0)]
            else:
                labels, rates, prompt = zip(
                    *(self._port(component, port) for port in units.ports(self._n, component)), strict=True
                )
                usable = np.all(prompt, axis=0)[:, None] & (labels[0] >= 0) & (rates[0] != 0)
                rates = [np.divide(-rate, rates[0], out=np.zeros(rate.shape), where=usable) for rate in rates]
            for port, rate in zip(own.T, rates, strict=True):
                used = (port >= 0) & (position[own[:, 0]] >= 0)
                found.append((port[used], position[own[used, 0]], rate[used]))
        unit, control, mw = map(np.concatenate, zip(*found, strict=True))
        return unit, control, mw

    def bounds(self) -> dict[int, PowerBounds]:
        """Taken from the model's own rows, which know of commitment, expansion, modules and maintenance."""
        found = {way: [(ints(), ints(), Affine.of(ints()))] for way in (UP, DOWN)}
        for name, constraint in self._n.model.constraints.items():
            match = re.fullmatch(r"(\w+)-(?:fix|ext|com|com-ext|com-mod)-(p|p_dispatch|p_store)-(lower|upper).*", name)
            if match is None or match[1] not in ROLES or (match[2] != "p" and match[3] == "lower"):
                continue
            component, attribute, side = match.groups()
            row, column, limit = self._limits(constraint, self.labels(component, attribute))
            if component in _POWER:
                rate = self._sign(component)[row, 0] * _POWER[component][attribute]
            else:
                rate = self._rate(component, "0")[row, column]
            direction = np.sign(rate) * (1 if side == "upper" else -1)
            most, unit = limit.times(direction * rate), self._host.tables[component].units[row, 0]
            for way, parts in found.items():
                parts.append((unit[direction == way], column[direction == way], most.take(direction == way)))
        return {
            way: PowerBounds(np.concatenate(own), np.concatenate(columns), Affine.stacked(most))
            for way, (own, columns, most) in ((way, zip(*parts, strict=True)) for way, parts in found.items())
        }

    def _limits(self, constraint: Any, bounded: Ints) -> tuple[Ints, Ints, Affine]:
        """Each line of the constraint, solved for the one of `bounded` in it: its row, its column and its limit."""
        axes = constraint.labels.dims
        rhs = constraint.rhs.transpose(*axes).to_numpy()
        kept = (constraint.labels.to_numpy() >= 0) & np.isfinite(rhs)
        labels, factors = (part.transpose(*axes, ...).to_numpy()[kept] for part in (constraint.vars, constraint.coeffs))
        cell = np.full(max(labels.max(initial=0), bounded.max(initial=0)) + 2, -1)
        cell[bounded[bounded >= 0]] = np.flatnonzero(bounded >= 0)
        own = cell[labels] >= 0
        line, term = np.nonzero(own)
        others = np.where(own | (labels < 0), 0.0, -np.nan_to_num(factors))
        place = np.nonzero(others)
        rest = sparse.csr_array((others[place], (place[0], labels[place])), (len(labels), len(cell) - 1))
        limit = Affine(rest, rhs[kept]).combined(selection_matrix(line, 1 / factors[line, term], len(labels)))
        row, column = np.divmod(cell[labels[line, term]], len(self._times))
        return row, column, limit
