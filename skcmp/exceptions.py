"""Warnings that skcmp raises. Non-convergence is scikit-learn's ``ConvergenceWarning``."""

__all__ = ["BoundaryWarning", "CollinearityWarning", "IdentificationWarning", "SeparationWarning"]


class SeparationWarning(UserWarning):
    """Some regressors predict an outcome perfectly, so their coefficients have no finite value."""


class BoundaryWarning(UserWarning):
    """A correlation is at 1 or -1, a correlation matrix is singular, or a variance is at zero."""


class IdentificationWarning(UserWarning):
    """The data pin a parameter down weakly or not at all, or the likelihood has two maxima."""


class CollinearityWarning(UserWarning):
    """A column is a linear combination of earlier ones, and its coefficient is held at zero."""
