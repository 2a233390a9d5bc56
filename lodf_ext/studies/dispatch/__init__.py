"""Least-cost dispatch under security constraints.

`secure_dispatch` states a `problem`, and the `loop` adds what each solution violates: limits on flows
(`constraint_set`), room for lost power (`headroom`), and moves after an outage (`corrective`, `relief`).
"""

from .result import DispatchResult  # 0.1.0 pickled it under this module's name

__all__ = ["DispatchResult"]
