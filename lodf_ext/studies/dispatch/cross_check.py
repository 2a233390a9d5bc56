"""The last word on "optimal": the written dispatch, read afresh as `screen` reads it."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import Ints
from ...core.network.grid import Conditions
from ...core.screening.limits import Limits
from ...core.screening.violations import Violations
from ...errors import LodfWarning
from ...inputs.model import Prepared
from ...inputs.operation import Operation, Stage
from .problem import DispatchProblem


def cross_check(problem: DispatchProblem, balance: Any, corrected: Ints) -> tuple[Violations, int]:
    """Its overloads, and how many limits it was held to. The `corrected` cases rely on moves, and are left out.

    This catches whatever the host's model, or a user's addition to it, does that the rows know nothing of.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LodfWarning)
        fresh = Prepared(problem.operation.host.reread(), frozen=False)
        operation = Operation(fresh, problem.optimiser.result_base, balance, problem.operation.index)

        def read(stage: Stage, columns: Ints) -> tuple[Conditions, Limits]:
            ratings = operation.host_of(stage).ratings(operation.times[columns])
            return operation.conditions(stage, columns), problem.limits(columns, ratings)

        moved = np.isin(np.arange(len(problem.listed.names)), corrected)
        results = [
            problem.screen(stage, partial(read, stage), problem.left_out(number) | moved)
            for number, stage in enumerate(operation.stages)
        ]
    return Violations.joined([found for _, found in results]), max(findings.checked for findings, _ in results)
