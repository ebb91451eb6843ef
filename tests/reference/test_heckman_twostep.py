"""Heckman's two-step on Mroz's data agrees with R's sampleSelection 1.2-12 and gretl 2022c."""

from skcmp import HeckmanSelection
from support import public_data
from support.assertions import assert_matches_recorded, fit_recording

OUTCOME_FEATURES = ["educ", "exper", "expersq"]
SELECTION_FEATURES = [*OUTCOME_FEATURES, "nwifeinc", "age", "kidslt6", "kidsge6"]

# From heckit(method = "2step"), with Heckman's correction in the outcome's standard errors.
RECORDED = {
    "selection.Intercept": (0.270076769, 0.508593),
    "selection.educ": (0.130904732, 0.0252542),
    "selection.exper": (0.123347593, 0.0187164),
    "selection.expersq": (-0.00188708018, 0.0005999864),
    "selection.nwifeinc": (-0.012023739, 0.004839838),
    "selection.age": (-0.0528526714, 0.00847724),
    "selection.kidslt6": (-0.868328503, 0.1185223),
    "selection.kidsge6": (0.0360049574, 0.04347679),
    "lwage.Intercept": (-0.578103285, 0.3050062),
    "lwage.educ": (0.109065529, 0.01552295),
    "lwage.exper": (0.0438873388, 0.01626106),
    "lwage.expersq": (-0.000859114165, 0.0004389161),
    "lambda.lwage": (0.0322619116, 0.1336246),
    "sigma.lwage": (0.663628743,),
    "rho.selection.lwage": (0.0486143977,),
}


def test_estimates_and_standard_errors_agree_without_warnings():
    data = public_data.load("mroz")
    model = HeckmanSelection(OUTCOME_FEATURES, SELECTION_FEATURES, method="twostep")
    caught = fit_recording(model, data[SELECTION_FEATURES], data["lwage"])
    assert_matches_recorded(model, RECORDED, estimate=0.001, std_err=0.001)
    assert [warning.message for warning in caught] == []
