"""Screening the slow way: a plain loop over flows()."""

from itertools import combinations

import numpy as np

import lodf_ext as lx

OVER_MW = 1e-6


def flows(model, outages, **options):
    """Snapshots x monitored rows, as an array."""
    return np.atleast_2d(lx.flows(model, outages, **options).to_numpy())


def overloads(model, contingencies, limit, emergency=1.0, margin=0.001, **options):
    """{(contingency, row, snapshot): MW}, by the documented rule."""
    before = flows(model, (), **options)
    already = np.abs(before) > limit + OVER_MW
    found = {("base", row, time): before[time, row] for time, row in np.argwhere(already).tolist()}
    threshold = np.maximum(emergency * limit, np.where(already, np.abs(before) + margin * limit, 0))
    for name, outage in contingencies.items():
        after = flows(model, outage, **options)
        found |= {(name, r, t): after[t, r] for t, r in np.argwhere(np.abs(after) > threshold + OVER_MW).tolist()}
    return found


def pair_overloads(model, contingencies, limit, **options):
    """The overloads of every pair that neither the intact grid nor one of its outages has."""

    def over(values):
        return np.abs(values) > limit + OVER_MW

    intact = over(flows(model, (), **options))
    alone = {name: intact | over(flows(model, outage, **options)) for name, outage in contingencies.items()}
    found = {}
    for a, b in combinations(contingencies, 2):
        after = flows(model, [contingencies[a], contingencies[b]], **options)
        new = over(after) & ~alone[a] & ~alone[b]
        found |= {(f"{a}+{b}", row, time): after[time, row] for time, row in np.argwhere(new).tolist()}
    return found


def assert_same_overloads(violations, rows, expected):
    """`rows` are the monitored labels; snapshots must be labelled by their position."""
    position = {label: row for row, label in enumerate(rows)}
    found = {
        (v.contingency, position[v.element_type, v.element], getattr(v, "snapshot", 0)): v.flow_mw
        for v in violations.itertuples()
    }
    assert len(found) == len(violations)
    assert found.keys() == expected.keys()
    np.testing.assert_allclose([found[key] for key in expected], list(expected.values()), rtol=0, atol=1e-6)
    assert violations["loading_percent"].is_monotonic_decreasing


def named(elements):
    return {f"{kind}:{label}": (kind, label) for kind, label in elements}


def random_model(seed, size):
    """A grid without a host: larger than the hosts' generators could build quickly."""
    from . import random_edges

    rng = np.random.default_rng(seed)
    start, end = zip(*random_edges(rng, size), strict=True)
    buses = sorted({*start, *end})
    x = rng.uniform(0.02, 0.5, len(start)) * np.where(rng.random(len(start)) < 0.03, -0.05, 1)
    slack = rng.choice(buses, rng.choice([1, 1, 2]), replace=False).tolist()
    return lx.from_arrays(start, end, x, slack=slack, injections={bus: rng.normal(0, 20) for bus in buses})
