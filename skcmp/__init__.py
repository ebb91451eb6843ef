"""scikit-learn estimators for systems of binary, ordered, censored and selected outcomes."""

from skcmp import datasets, equations, exceptions, metrics, model_selection, normal, plotting
from skcmp._estimators.extended_probit import ExtendedProbit
from skcmp._estimators.general import GeneralCMP
from skcmp._estimators.heckman import HeckmanSelection
from skcmp._estimators.iv_tobit import IVTobit
from skcmp._estimators.multivariate_probit import MultivariateProbit
from skcmp._estimators.saving.file import load

__version__ = "0.2.0"
__all__ = [
    "ExtendedProbit",
    "GeneralCMP",
    "HeckmanSelection",
    "IVTobit",
    "MultivariateProbit",
    "datasets",
    "equations",
    "exceptions",
    "load",
    "metrics",
    "model_selection",
    "normal",
    "plotting",
]
