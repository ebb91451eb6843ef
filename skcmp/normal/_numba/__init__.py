"""The numba engine. Importing it imports numba; each kernel compiles when it is first called."""

from ._engine import ENABLED, integrate, simulate

__all__ = ["ENABLED", "integrate", "simulate"]
