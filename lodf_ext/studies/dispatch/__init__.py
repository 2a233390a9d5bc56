"""Least-cost dispatch under security constraints."""

from .secure_dispatch import DispatchResult  # 0.1.0 pickled it under this module's name

__all__ = ["DispatchResult"]
