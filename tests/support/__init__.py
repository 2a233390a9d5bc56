"""Networks and independent references for the tests."""

import functools
import os
import pickle
import zlib
from collections import defaultdict

import numpy as np
import pandas as pd
from hypothesis import strategies

EXACT_MW = 1e-6
EXAMPLES_IN_CI = 12  # LODF_EXT_EXAMPLES in .ci/run


def _own_seed(seed):
    """Hypothesis starts every test at 0. With few examples, that would spend most of them on one grid."""
    return zlib.crc32(os.environ.get("PYTEST_CURRENT_TEST", "").rpartition("::")[2].encode(), seed)


seeds = strategies.integers(0, 2**32 - 1).map(_own_seed)


_seeds_by_test = defaultdict(dict)


def in_turn(seed, choices, *, every=1):
    """One of a few fixed choices, the next one for `every` so many examples. A random pick could miss one in CI."""
    assert len(choices) * every <= EXAMPLES_IN_CI
    seen = _seeds_by_test[os.environ.get("PYTEST_CURRENT_TEST")]
    return choices[seen.setdefault(seed, len(seen)) // every % len(choices)]


def remembered(clone):
    """Build each network once, and hand out copies: the hosts build ten times slower than they copy."""

    def decorate(build):
        @functools.lru_cache(maxsize=32)
        def original(pickled):
            arguments, options = pickle.loads(pickled)
            return build(*arguments, **options)

        return functools.wraps(build)(lambda *arguments, **options: clone(original(pickle.dumps((arguments, options)))))

    return decorate


def one_row(flows):
    """A Series by branch, also where the host has one snapshot."""
    return flows.iloc[0] if isinstance(flows, pd.DataFrame) else flows


def assert_same_flows(ours, theirs, tolerance=EXACT_MW):
    """`theirs` is snapshots x branches, and must cover each of our branches."""
    ours = ours.to_frame().T if isinstance(ours, pd.Series) else ours
    np.testing.assert_allclose(ours, theirs[ours.columns.tolist()], rtol=0, atol=tolerance, equal_nan=False)


def pick(rng, items, most):
    """Between one and `most` distinct items."""
    return [items[k] for k in rng.permutation(len(items))[: rng.integers(1, most + 1)]]


def random_edges(rng, size, *, islands=True):
    """A sparse graph with bridges, twins and sometimes a second island."""
    edges = [(int(rng.integers(bus)), bus) for bus in range(1, size) if not islands or rng.random() > 0.04]
    edges += [tuple(rng.choice(size, 2, replace=False).tolist()) for _ in range(rng.integers(1, size))]
    edges += [edges[k] for k in rng.integers(len(edges), size=rng.integers(3))]
    return [edge[:: rng.choice([1, -1])] for edge in edges]
