"""Random markets with links and all kinds of outage, and their dispatch as one LP with a grid per contingency."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from . import cases, pick


class Market(NamedTuple):
    case: cases.Case
    link: tuple  # from, to, MW; lossless, one way
    outages: list  # each a list of (kind, number)

    @property
    def size(self):
        return 1 + max(max(line[:2]) for line in self.case.lines)

    def gone(self, outage):
        """The outage, with all that hangs on its buses."""
        buses, case = {number for kind, number in outage if kind == "bus"}, self.case
        ends = {
            "line": [line[:2] for line in case.lines],
            "gen": [unit[:1] for unit in case.generators],
            "load": [(bus,) for bus in case.loads],
            "link": [self.link[:2]],
        }
        return {*outage, *((kind, k) for kind, each in ends.items() for k, at in enumerate(each) if buses & set(at))}

    def pieces(self, outage):
        """Each bus's piece, and the number of buses in each."""
        gone = self.gone(outage)
        linked = np.zeros((self.size, self.size))
        for k, (start, end, *_) in enumerate(self.case.lines):
            linked[start, end] += ("line", k) not in gone
        piece = connected_components(linked, directed=False)[1]
        return piece, np.bincount(piece, [("bus", bus) not in gone for bus in range(self.size)])


def random_market(seed):
    rng, case = np.random.default_rng(seed), cases.random_market(seed)
    case = case._replace(generators=[(bus, 0, most, cost) for bus, _, most, cost in case.generators])
    market = Market(case, (0, int(rng.choice(list(case.loads))), rng.uniform(10, 40)), [])
    counts = {"line": len(case.lines), "gen": len(case.generators), "load": len(case.loads), "link": 1}
    elements = [(kind, k) for kind, count in counts.items() for k in range(count)]
    buses = [("bus", bus) for bus in range(1, market.size) if bus != market.link[1]]
    outages = [[item] for item in pick(rng, elements, 12) + pick(rng, buses, 1)]
    outages += [pick(rng, elements + buses, 3) for _ in range(2)]
    for outage in outages:
        piece, sizes = market.pieces(outage)
        # What a tie, or a link between a live and a dead part, means is tested with the flows.
        if (sizes == sizes.max()).sum() == 1 and piece[market.link[0]] == piece[market.link[1]]:
            market.outages.append(outage)
    return market


def build(host, market):
    net, (start, end, mw) = host.build(market.case), market.link
    if host.LINE == "line":
        host.pp.create_dcline(net, start, end, 1, 0, 0, 1, 1, max_p_mw=mw)
    else:
        net.add("Link", "0", bus0=str(start), bus1=str(end), p_nom=mw)
    return net


def label(host, element):
    kinds = {"line": host.LINE, "gen": host.GENERATOR, "load": host.LOAD, "bus": host.BUS}
    return kinds.get(element[0], "dcline" if host.LINE == "line" else "Link"), host.label(element[1])


class _Lp:
    """An expression is {variable: factor}, with the constant under None."""

    def __init__(self):
        self.bounds, self.costs, self.rows = [], [], {"=": [], "<": []}

    def variable(self, lower=None, upper=None, cost=0.0):
        self.bounds.append((lower, upper))
        self.costs.append(cost)
        return {len(self.costs) - 1: 1.0}

    def between(self, lower, expression, upper):
        self.rows["<"] += [total((1, expression), (-upper, ONE)), total((-1, expression), (lower, ONE))]

    def optimum(self):
        parts = []
        for rows in (self.rows["<"], self.rows["="]):
            matrix = sparse.dok_array((len(rows), len(self.costs)))
            for number, row in enumerate(rows):
                for variable in row.keys() - {None}:
                    matrix[number, variable] = row[variable]
            parts += [matrix, [-row.get(None, 0.0) for row in rows]]
        return linprog(self.costs, *parts, self.bounds).fun


ONE = {None: 1.0}


def total(*terms):
    result = defaultdict(float)
    for factor, expression in terms:
        for variable, value in expression.items():
            result[variable] += factor * value
    return result


def slack_buses(market, outage, *, islands_get_own_slack):
    """By piece. pandapower has only generator 0; PyPSA takes a piece's first generator, else its first bus."""
    piece, gone = market.pieces(outage)[0], market.gone(outage)
    buses = [
        unit[0]
        for k, unit in enumerate(market.case.generators)
        if ("gen", k) not in gone and (islands_get_own_slack or not k)
    ]
    return {piece[bus]: bus for bus in reversed(buses + list(range(market.size)) * islands_get_own_slack)}


def shares(market, outage, weights):
    """Each generator's share of what the largest piece loses."""
    (piece, sizes), gone = market.pieces(outage), market.gone(outage)
    weights = np.array(
        [
            w * (("gen", k) not in gone and piece[market.case.generators[k][0]] == sizes.argmax())
            for k, w in enumerate(weights)
        ]
    )
    return weights / (weights.sum() or 1)


def least_cost(market, *, islands_get_own_slack, weights=None, corrective=0.0, redispatch=None):
    """None if infeasible. `redispatch` is (MW, price up, price down) for each generator and then the link."""
    lp, case = _Lp(), market.case
    units = [("gen", k, {bus: 1}, most, cost) for k, (bus, _, most, cost) in enumerate(case.generators)]
    units.append(("link", 0, {market.link[0]: -1, market.link[1]: 1}, market.link[2], 0.0))
    power = [lp.variable(0, most, 0.0 if redispatch else cost) for *_, most, cost in units]
    for p, (mw, up, down) in zip(power, redispatch or (), strict=False):
        lp.rows["="].append(total((1, p), (-1, lp.variable(0, cost=up)), (1, lp.variable(0, cost=down)), (-mw, ONE)))
    for outage in [[], *market.outages]:
        (piece, sizes), gone = market.pieces(outage), market.gone(outage)
        inject = [[] for _ in piece]
        for k, (bus, mw) in enumerate(case.loads.items()):
            inject[bus] += [(-mw, ONE)] * (("load", k) not in gone)
        running = [(unit, p) for unit, p in zip(units, power, strict=True) if unit[:2] not in gone]
        for unit, p in running:
            for bus, sign in unit[2].items():
                inject[bus].append((sign, p))
        surplus = total(*(term for bus in np.flatnonzero(piece == sizes.argmax()) for term in inject[bus]))
        share = shares(market, outage, weights) if weights is not None and outage else np.zeros(len(units))
        slacks, moves = slack_buses(market, outage, islands_get_own_slack=islands_get_own_slack), defaultdict(list)
        alive = {*slacks, *[sizes.argmax()] * bool(share.any())}
        for (kind, k, ports, most, _), p in running:
            taken = total((-share[k] * (kind == "gen"), surplus))
            reach = corrective * bool(outage) * all(piece[bus] in alive for bus in ports)
            move = lp.variable(-reach, reach)
            lp.between(0, total((1, p), (1, taken)), most)
            lp.between(0, total((1, p), (1, taken), (1, move)), most)
            for bus, sign in ports.items():
                inject[bus] += [(sign, taken), (sign, move)]
                moves[piece[bus]].append((sign, move))
        lp.rows["="] += [total(*terms) for terms in moves.values()]
        for bus in slacks.values() if outage else ():
            inject[bus].append((1, lp.variable()))
        angle = [lp.variable() for _ in piece]
        for k, (start, end, x, rating) in enumerate(case.lines):
            if ("line", k) not in gone and piece[start] in alive:
                lp.between(-rating, flow := total((1 / x, angle[start]), (-1 / x, angle[end])), rating)
                inject[start].append((-1, flow))
                inject[end].append((1, flow))
        lp.rows["="] += [total(*terms) for bus, terms in enumerate(inject) if piece[bus] in alive]
    return lp.optimum()
