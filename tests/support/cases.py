"""Small grids as plain data, which either host can build. Buses count from 0, and bus 0 is the slack."""

from typing import NamedTuple

import numpy as np

from . import random_edges


class Case(NamedTuple):
    lines: list  # from, to, x in per unit of 100 MVA, rating in MW
    loads: dict  # bus: MW
    generators: list  # bus, MW, capacity, cost per MW


TRIANGLE = Case([(0, 2, 0.1, 100), (0, 1, 0.1, 100), (1, 2, 0.1, 100)], {2: 90}, [(0, 0, 500, 10)])

# Wood and Wollenberg's system, with the figures of Al-Rubayi, Abood and Alhendawi.
SIX_BUS = Case(
    [
        (0, 1, 0.20, 70), (0, 3, 0.20, 90), (0, 4, 0.30, 70), (1, 2, 0.25, 20), (1, 3, 0.10, 50), (1, 4, 0.30, 40),
        (1, 5, 0.20, 60), (2, 4, 0.26, 30), (2, 5, 0.10, 70), (3, 4, 0.40, 30), (4, 5, 0.30, 20),
    ],
    {3: 70, 4: 70, 5: 70},
    [(0, 0, 200, 12), (1, 50, 150, 11), (2, 60, 180, 10)],
)  # fmt: skip
SIX_BUS_BEFORE = [28.7, 43.6, 35.6, 2.9, 33.1, 15.5, 26.2, 19.1, 43.8, 4.1, 1.6]
SIX_BUS_AFTER = {
    0: [0, 60.67, 47.23, -0.05, 16.21, 10.12, 22.72, 15.73, 44.22, 4.29, 4.66],
    1: [56.40, 0, 51.50, 1.49, 66.44, 12.93, 24.54, 17.49, 44.00, -6.16, 3.06],
    8: [29.29, 43.77, 34.84, -20.11, 32.27, 14.34, 51.79, 39.89, 0, 3.44, 19.81],
}

# A meshed square, with bus 4 and bus 5 in a row behind a bridge.
SPUR = Case(
    [(0, 1, 0.1, 80), (1, 2, 0.2, 80), (2, 3, 0.1, 80), (3, 0, 0.2, 80), (2, 4, 0.1, 80), (4, 5, 0.1, 80)],
    {1: 40, 3: 30, 4: 25, 5: 10},
    [(0, 0, 200, 10), (2, 20, 50, 20), (3, 10, 100, 30), (5, 15, 40, 40)],
)


def random_market(seed):
    """Cheap units far from the load, and a dear one at each bus, so that a secure dispatch exists."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 10))
    lines = [(*edge, rng.uniform(0.05, 0.4), rng.uniform(20, 70)) for edge in random_edges(rng, size, islands=False)]
    loads = {bus: rng.uniform(5, 60) for bus in range(1, size)}
    cheap = [(0, 0, 400, 10), (int(rng.integers(size)), 0, 120, rng.uniform(5, 20))]
    return Case(lines, loads, cheap + [(bus, 0, 70, rng.uniform(30, 90)) for bus in loads])
