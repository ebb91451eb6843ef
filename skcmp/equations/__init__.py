"""The equations of a system: a formula, a type of outcome, and the rows that it applies to."""

from skcmp.equations._choice import MultinomialProbit
from skcmp.equations._fractional import FractionalProbit
from skcmp.equations._interval import Interval
from skcmp.equations._latent import Latent
from skcmp.equations._linear import Linear
from skcmp.equations._mixed import Mixed
from skcmp.equations._ordered import OrderedProbit
from skcmp.equations._probit import Probit
from skcmp.equations._ranking import RankOrderedProbit
from skcmp.equations._tobit import Tobit

__all__ = [
    "FractionalProbit",
    "Interval",
    "Latent",
    "Linear",
    "Mixed",
    "MultinomialProbit",
    "OrderedProbit",
    "Probit",
    "RankOrderedProbit",
    "Tobit",
]
