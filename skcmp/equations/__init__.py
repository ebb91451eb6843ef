"""The equations of a system: a formula, a type of outcome, and the rows that it applies to."""

from skcmp.equations._choice import MultinomialProbit
from skcmp.equations._cloglog import Cloglog
from skcmp.equations._fractional import FractionalProbit
from skcmp.equations._gamma import Gamma
from skcmp.equations._interval import Interval
from skcmp.equations._latent import Latent
from skcmp.equations._linear import Linear
from skcmp.equations._logit import Logit
from skcmp.equations._mixed import Mixed
from skcmp.equations._negative_binomial import NegativeBinomial
from skcmp.equations._ordered import OrderedProbit
from skcmp.equations._ordered_logit import OrderedLogit
from skcmp.equations._poisson import Poisson
from skcmp.equations._probit import Probit
from skcmp.equations._ranking import RankOrderedProbit
from skcmp.equations._student_t import StudentT
from skcmp.equations._tobit import Tobit
from skcmp.equations._weibull import Weibull

__all__ = [
    "Cloglog",
    "FractionalProbit",
    "Gamma",
    "Interval",
    "Latent",
    "Linear",
    "Logit",
    "Mixed",
    "MultinomialProbit",
    "NegativeBinomial",
    "OrderedLogit",
    "OrderedProbit",
    "Poisson",
    "Probit",
    "RankOrderedProbit",
    "StudentT",
    "Tobit",
    "Weibull",
]
