"""`secure_dispatch` and `add_security_constraints`.

`study` states the problem, `loop` adds the constraints of `core/dispatch/` as solutions violate them, and `conclusion`
writes the dispatch to the network and builds the result.
"""

from .result import DispatchResult  # 0.1.0 pickled it under this module's name

__all__ = ["DispatchResult"]
