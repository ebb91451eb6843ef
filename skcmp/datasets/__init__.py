"""Small public data sets, and generators of simulated systems with known parameters."""

from skcmp.datasets._generators import (
    make_cappellari_jenkins,
    make_endogenous_treatment,
    make_iv_tobit,
    make_multivariate_probit,
    make_selection,
)
from skcmp.datasets._loaders import load_botswana, load_catholic, load_mroz

__all__ = [
    "load_botswana",
    "load_catholic",
    "load_mroz",
    "make_cappellari_jenkins",
    "make_endogenous_treatment",
    "make_iv_tobit",
    "make_multivariate_probit",
    "make_selection",
]
