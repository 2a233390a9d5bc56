"""Signs that the power on a PyPSA network is absent, or older than its last edit."""

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Bools, Floats, Ints, sum_by
from ...core.network.topology import components
from ..host import Host, Source
from ..parts import list_names, names_where
from ..versions import version_of
from . import set_points, stored, units
from .branches import capacity
from .columns import NOMINAL, PASSIVE, nominal, numbers, series, static
from .solution import chooses_shift, has_series, power_flow_ran, was_solved_for

# Solvers meet their constraints this well, and files of single precision keep them.
_SHARE, _MW = 1e-5, 1e-4
_DISPATCHED = ("Generator", "StorageUnit", "Store", *units.MULTI_PORTS)
# The releases from which n.optimize() keeps to a p_set.
_PINS_STATIC = (1, 2, 4)
_PINS_SERIES = {"StorageUnit": (1, 1), "Store": (1, 2)}


def doubt(host: Host, source: Source, times: Ints, power: Floats) -> str:
    """The cause and the remedy, or "" if all is well."""
    state = _State(host, times, power)
    if source == "setpoints":
        return " ".join(state.absent())
    causes = [*state.edited(), *(state.outdated() if host.optimised else ())]
    if source == "results":
        return f"The stored results are out of date: {'; '.join(causes)}. Solve the network again." if causes else ""
    causes += state.unbalanced()
    remedy = 'Optimise again, or pass base="setpoints".'
    return f"The stored dispatch is used, but it is out of date: {'; '.join(causes)}. {remedy}" if causes else ""


def _differ(one: Floats, other: Floats) -> Bools:
    return np.asarray(np.abs(one - other) > _MW + _SHARE * np.abs(other))


class _State:
    """Each check yields the causes that it finds. Arrays are a component's elements x times."""

    def __init__(self, host: Host, times: Ints, power: Floats) -> None:
        self.host, self.n, self.times, self.power = host, host.net, times, power
        grid = host.grid
        self.island = components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed)
        self.islands, self.leading = np.unique(self.island[grid.slacks.bus], return_index=True)
        self.generators = host.tables["Generator"].units[:, 0]
        self.home = self.island[grid.unit_bus[self.generators]]
        self.slack = np.isin(self.generators, grid.slacks.unit[self.leading])[:, None]
        self.others = host.tables["Generator"].in_service[:, None] & ~self.slack

    def _series(self, component: str, attribute: str, default: float | None = None) -> Floats:
        return series(self.n, component, attribute, self.times, default)

    def _named(self, component: str, which: Bools) -> str:
        """The elements in service among `which`; "" if there are none."""
        table = self.host.tables[component]
        which = table.in_service & (which.any(axis=1) if which.ndim > 1 else which)
        return names_where(component, table.labels, which) if which.any() else ""

    def _by_island(self, at: Ints, values: Floats | Bools) -> Floats:
        return sum_by(at, np.broadcast_to(values, (len(at), len(self.times))).astype(float), self.host.grid.n_buses)

    def _surplus(self, power: Floats | Bools) -> Floats:
        return self._by_island(self.island[self.host.grid.unit_bus], power)

    def absent(self) -> Iterator[str]:
        surplus = self._surplus(self.power)
        alone = (self._generators_unplanned(surplus) | self._nothing_planned()) & (np.abs(surplus) > _MW)
        if alone.any():
            first = self.host.grid.slacks.bus[self.leading[alone[self.islands].any(axis=1)]]
            yield (
                "The network has no optimised dispatch, and units have no p_set, so the slack at bus "
                f"{list_names(self.host.buses[first])} makes up for up to {np.abs(surplus[alone]).max():,.1f} MW. Run "
                'n.optimize(), or set p_set. If the slack is meant to, pass base="setpoints".'
            )
        if names := self._named("Transformer", has_series(self.n, "Transformer", "phase_shift")):
            yield (
                f"As in n.lpf(), the phase_shift series of {names} is ignored. Run n.optimize() to use it, or pass "
                'base="setpoints" to accept the static shift.'
            )

    def _generators_unplanned(self, surplus: Floats) -> Bools:
        """Islands x times: no generator has a set point, or so few that the slack runs beyond its capacity."""
        own, size = self.power[self.generators], nominal(self.n, "Generator")[:, None]
        beyond = self.slack & (size > 0) & (own - surplus[self.home] > size + _MW)
        given, idle, working, overtaxed = (
            self._by_island(self.home, which)
            for which in (~np.isnan(self._series("Generator", "p_set")), self.others & (own == 0), own != 0, beyond)
        )
        return (idle > 0) & ((given == 0) | ((idle > working) & (given < idle + working) & (overtaxed > 0)))

    def _nothing_planned(self) -> Bools:
        """Islands x times: there are links or stores to dispatch, and no unit has a set point."""
        grid = self.host.grid
        given, waiting = np.zeros((2, len(grid.unit_bus), len(self.times)), dtype=bool)
        for component in _DISPATCHED:
            if len((table := self.host.tables[component]).labels):
                planned, on = ~np.isnan(self._series(component, "p_set")), table.in_service[:, None]
                for ends in table.units.T:
                    given[ends[ends >= 0]] = (on & planned)[ends >= 0]
                    waiting[ends[ends >= 0]] = (on & ~planned & (component != "Generator"))[ends >= 0]
        return (self._surplus(given) == 0) & (self._surplus(waiting) > 0)

    def edited(self) -> Iterator[str]:
        """Inputs that the stored power contradicts."""
        wanted, served = (np.nan_to_num(values) for values in (self._series("Load", "p_set"), self._stored("Load")))
        if names := self._named("Load", np.abs(served - wanted) > 1e-6 * (1 + np.abs(wanted))):
            yield f"the p_set of {names} changed"
        for component in _DISPATCHED:
            if len(self.host.tables[component].labels):
                if names := self._named(component, self._off_set_point(component)):
                    yield f"the p_set of {names} is new or changed"
                if component in units.MULTI_PORTS and (names := self._named(component, self._off_ratio(component))):
                    yield f"the efficiency or a port of {names} changed"

    def _stored(self, component: str, port: str = "0") -> Floats:
        return self._series(component, f"p{port}" if component in units.MULTI_PORTS else "p", 0.0)

    def _off_set_point(self, component: str) -> Bools:
        n, actual = self.n, self._stored(component)
        multi_port = component in units.MULTI_PORTS
        planned = units.drawn(n, component, "0", self.times) if multi_port else self._series(component, "p_set")
        off = _differ(actual, planned)
        if not off.any() or set_points.were_left(n):
            return np.zeros_like(off)
        if self.host.optimised and (version := version_of("pypsa")) < _PINS_STATIC:
            off &= has_series(n, component, "p_set")[:, None] & (version >= _PINS_SERIES.get(component, ()))
        if multi_port:
            off &= self._is_plain(component, "0")
        elif component == "Generator":
            # A power flow moves the slack, whose set point does not bear on the flows.
            off &= ~self.slack & ~self._shares_slack(actual, planned)
        return off

    def _shares_slack(self, actual: Floats, planned: Floats) -> Bools:
        """Where `pf(distribute_slack=True)` explains the difference: it has one ratio to a weight in each island."""
        explained, extra = np.zeros(actual.shape, dtype=bool), actual - np.nan_to_num(planned)
        if power_flow_ran(self.n):
            on = self.host.tables["Generator"].in_service[:, None]
            sizes = (numbers(self.n, "Generator", name)[:, None] for name in ("p_nom", "p_nom_opt"))
            for weight in (np.nan_to_num(planned), *sizes):
                with np.errstate(all="ignore"):
                    ratio = self._by_island(self.home, extra * on) / self._by_island(self.home, weight * on)
                    misfit = on & ~(np.abs(extra - weight * ratio[self.home]) <= _MW + _SHARE * np.abs(actual))
                explained |= self._by_island(self.home, misfit)[self.home] == 0
        return explained

    def _is_plain(self, component: str, port: str) -> Bools:
        """Is the port's power a multiple of the element's in the same snapshot?"""
        n, attribute = self.n, units.coefficient(component, port)
        delay = "delay" + attribute.removeprefix("rate").removeprefix("efficiency") if attribute else ""
        curves = getattr(n.components[component], "piecewise", {}).get(attribute)
        curved = static(n, component).index.isin(() if curves is None else curves.columns.get_level_values(0))
        return np.asarray((np.nan_to_num(numbers(n, component, delay)) == 0) & ~curved)[:, None]

    def _off_ratio(self, component: str) -> Bools:
        first, *rest = units.ports(self.n, component)
        lead, per_lead = self._stored(component, first), units.per_mw(self.n, component, first, self.times)
        off = np.zeros(lead.shape, dtype=bool)
        for port, ends in zip(rest, self.host.tables[component].units.T[1:], strict=True):
            per_mw = units.per_mw(self.n, component, port, self.times)
            wrong = _differ(self._stored(component, port) * per_lead, lead * per_mw)
            off |= wrong & (ends >= 0)[:, None] & self._is_plain(component, port)
        return off & self._is_plain(component, first)

    def outdated(self) -> Iterator[str]:
        """What an optimisation of the network as it stands could not have chosen, or has not seen."""
        n = self.n
        for component in _DISPATCHED:
            if len(self.host.tables[component].labels):
                size, known = NOMINAL[component], "p0" if component in units.MULTI_PORTS else "p"
                unseen = (numbers(n, component, f"{size}_opt") == 0) & ~has_series(n, component, known)
                planned = np.nan_to_num(self._series(component, "p_set")).any(axis=1) if unseen.any() else False
                if names := self._named(component, unseen & ((nominal(n, component, size) > 0) | planned)):
                    yield f"{names} came after the optimisation"
                if component != "Store" and (names := self._named(component, self._out_of_range(component))):
                    yield f"the power of {names} is outside its limits"
        for component in PASSIVE:
            if (chosen := numbers(n, component, "s_nom_extendable") != 0).any():
                most = numbers(n, component, "s_nom_max") * (1 + _SHARE) + _MW
                above = chosen & was_solved_for(n, component) & (capacity(n, component) > most)
                if names := self._named(component, above):
                    yield f"the s_nom_opt of {names} is above its s_nom_max"
        if (chosen := chooses_shift(n)).any():
            degrees = self._series("Transformer", "phase_shift_opt", 0.0)
            ends = (numbers(n, "Transformer", f"phase_shift_{end}")[:, None] for end in ("min", "max"))
            if names := self._named("Transformer", chosen[:, None] & _differ(degrees, np.clip(degrees, *ends))):
                yield f"the phase_shift_opt of {names} is outside its limits"
        if self._overwritten():
            yield "a power flow without set points has overwritten it"

    def _out_of_range(self, component: str) -> Bools:
        size = nominal(self.n, component)[:, None]
        actual = self._series(component, "p", np.nan) if component == "Process" else self._stored(component)
        with np.errstate(invalid="ignore"):
            lowest, highest = (size * self._series(component, f"p_{end}_pu") for end in ("min", "max"))
        may_stop = sum(numbers(self.n, component, name, 0.0) for name in ("committable", "maintainable")) != 0
        lowest = np.where(np.reshape(may_stop, (-1, 1)), np.minimum(lowest, 0.0), lowest)
        room = 10 * (_MW + _SHARE * np.abs(actual))
        outside = (actual < lowest - room) | (actual > highest + room)
        if component == "Generator" and outside.any() and power_flow_ran(self.n):
            outside &= ~self.slack & ~self._shares_slack(actual, self._series(component, "p_set"))
        return outside

    def _overwritten(self) -> bool:
        """After `lpf`, the slack supplies what cheaper generators without a set point were dispatched for."""
        if not power_flow_ran(self.n):
            return False
        unplanned = self.others & np.isnan(self._series("Generator", "p_set"))
        actual, cost = self._stored("Generator"), self._series("Generator", "marginal_cost")
        if not unplanned.any() or actual[unplanned].any():
            return False
        supplying = self.slack & (actual > _MW)
        available = nominal(self.n, "Generator")[:, None] * self._series("Generator", "p_max_pu") > 0
        cheaper = cost < self._by_island(self.home, cost * supplying)[self.home]
        return bool((unplanned & available & cheaper).any())

    def unbalanced(self) -> Iterator[str]:
        host, grid = self.host, self.host.grid
        losses = np.nan_to_num(stored.by_branch(host, "p0", self.times) + stored.by_branch(host, "p1", self.times))
        lost = self._by_island(self.island[grid.from_bus], losses * grid.closed[:, None])
        surplus = self._surplus(self.power)
        room = _MW + _SHARE * self._surplus(np.abs(self.power))
        room += self._by_island(self.island, stored.unrecorded(host, self.times, self.power))
        off = np.where((surplus < np.minimum(lost, 0) - room) | (surplus > np.maximum(lost, 0) + room), surplus, 0.0)
        if off.any():
            names = list_names(host.buses[off.any(axis=1)])  # an island is named by its first bus
            yield (
                f"it misses the balance by up to {np.abs(off).max():,.3f} MW in the island of bus {names}, as after "
                "removing a unit or slicing the network, and the slack makes up for that"
            )
