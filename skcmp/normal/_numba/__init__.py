"""The numba engine. Importing it imports numba; each kernel compiles when it is first called."""

from ._engine import integrate, simulate

__all__ = ["integrate", "simulate"]
