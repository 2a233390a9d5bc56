"""MATPOWER cases as matrices and as text."""

import numpy as np

BUS = np.array([1, 1, 0, 0, 0, 0, 1, 1, 0, 220, 1, 1.1, 0.9])
GEN = np.array([1, 100, 0, 100, -100, 1, 100, 1, 300, 0.0])
BRANCH = np.array([1, 2, 0, 0.1, 0, 200, 0, 0, 0, 0, 1, -360, 360])

# 100 MW go from bus 1 to bus 3, over 1-2-3 and over 1-4-3. Only 1-4 is too weak to carry them alone.
SQUARE = {"baseMVA": 100.0, "bus": np.tile(BUS, (4, 1)), "gen": GEN[None], "branch": np.tile(BRANCH, (4, 1))}
SQUARE["bus"][:, :3] = [[1, 3, 0], [2, 1, 0], [3, 1, 100], [4, 1, 0]]
SQUARE["branch"][:, [0, 1, 5]] = [[1, 2, 200], [2, 3, 200], [1, 4, 80], [4, 3, 200]]


def as_text(case):
    """For SQUARE, the buses start on line 4, the unit on 10, the branches on 13, and what is appended on 18."""
    lines = ["function mpc = grid", f"mpc.baseMVA = {case['baseMVA']};"]
    for name, matrix in case.items():
        if name != "baseMVA":
            lines += [f"mpc.{name} = [", *("\t".join(map(repr, row)) + ";" for row in matrix.tolist()), "];"]
    return "\n".join(lines) + "\n"
