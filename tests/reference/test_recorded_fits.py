"""Maximum likelihood fits agree with those that Stata, R, gretl and statsmodels found.

Each file in `cases/` is named after a data set of `support.public_data`, and holds a table for
each fit to it:

source            the program that gave the numbers
equations         a class of `skcmp.equations` as `type`, and its arguments
options           arguments of `GeneralCMP`
fit_columns       the columns to pass to `fit`, by keyword
log_likelihood    at the maximum
params            name = [estimate, standard error]
tolerance         where it differs from `TOLERANCE`, because the source rounded or approximated
weak_instruments  the evidence, where an `IdentificationWarning` would be true
second_maximum    its place, where a warning of another maximum would be true
"""

import tomllib
from pathlib import Path

import pytest

from skcmp import GeneralCMP, equations
from skcmp.exceptions import IdentificationWarning
from support import public_data
from support.assertions import assert_matches_recorded, fit_recording

# Absolute; in standard errors; relative.
TOLERANCE = {"log_likelihood": 0.001, "estimate": 0.005, "std_err": 0.005}

CASES = [
    pytest.param(path.stem, case, id=name)
    for path in sorted(Path(__file__).with_name("cases").glob("*.toml"))
    for name, case in tomllib.loads(path.read_text(encoding="utf-8")).items()
]


def build_equation(specification):
    keywords = dict(specification)
    equation_class = getattr(equations, keywords.pop("type"))
    formula = [keywords.pop("formula")] if "formula" in keywords else []
    if "truncation" in keywords:
        keywords["truncation"] = (keywords["truncation"]["lower"], None)
    return equation_class(*formula, **keywords)


def is_true_of(case, warning):
    if "second_maximum" in case and "start" in str(warning.message):
        return True
    return "weak_instruments" in case and issubclass(warning.category, IdentificationWarning)


@pytest.mark.parametrize(("data_name", "case"), CASES)
def test_fit_agrees_and_raises_no_false_warning(data_name, case):
    data = public_data.load(data_name)
    system = [build_equation(specification) for specification in case["equations"]]
    model = GeneralCMP(system, **case.get("options", {}))
    columns = {keyword: data[name] for keyword, name in case.get("fit_columns", {}).items()}
    tolerance = TOLERANCE | case.get("tolerance", {})

    caught = fit_recording(model, data, **columns)

    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(
        case["log_likelihood"], abs=tolerance.pop("log_likelihood")
    )
    assert_matches_recorded(model, case["params"], **tolerance)
    assert [warning.message for warning in caught if not is_true_of(case, warning)] == []
