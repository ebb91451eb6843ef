"""The numba engine. Importing it imports numba; each kernel compiles when it is first called."""

from ._engine import ENABLED, add_hessians, integrate, make_plan, simulate

__all__ = ["ENABLED", "add_hessians", "integrate", "make_plan", "simulate"]
