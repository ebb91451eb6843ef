"""A system and its rows, written for skcmp in a style."""

import numpy as np
import pandas as pd

import skcmp
from properties.structure import TRUNCATED_AT, X


def write_columns(system, rows, style):
    """X and y. An outcome that `rows` lacks is left out."""
    features = {
        name: column.write(rows[name].to_numpy(), style)
        for name, column in system.exogenous.items()
    }
    targets = {}
    for equation in system.equations:
        if equation.offset:
            factor = style.units_of(equation.name).factor if equation.outcome.has_units else 1
            features[equation.offset] = factor * rows[equation.offset]
        if equation.exposure:
            features[equation.exposure] = rows[equation.exposure]
        if equation.name in rows:
            values = rows[equation.name].to_numpy()
            values = (
                values.astype(int)
                if equation.outcome.levels and not np.isnan(values).any()
                else values
            )
            columns = targets if equation in system.targets else features
            columns.update(equation.outcome.write(values, style))
    if "has_bus" in features:
        filler = 0.0 if "shift" in style.changes else np.nan
        features["cost_bus"] = np.where(features["has_bus"] == 1, features["cost_bus"], filler)
    if system.effects:
        features |= {"group": rows["group"], "count": rows["count"]}
    if "named estimator" in style.changes and system.estimator == "HeckmanSelection":
        features.pop("selection", None)
    X, y = pd.DataFrame(features, rows.index), pd.DataFrame(targets, rows.index)
    if "equation order" in style.changes:
        return X.iloc[:, ::-1], y.iloc[:, ::-1]
    return X, y


def right_side(equation, style, without=()):
    regressors = [r for r in equation.regressors if r.name not in without]
    terms = [term for regressor in regressors for term in regressor.terms(style)]
    if equation.interacted:
        terms.append(f"{equation.interacted.terms(style)[0]}:{X.terms(style)[0]}")
    return " + ".join([*terms, *(f"latent({source})" for source in equation.latents)])


def write_equation(equation, style):
    """One skcmp equation, or one for each regime."""
    kind = getattr(skcmp.equations, equation.outcome.type)
    terms, where = right_side(equation, style), [f"{equation.where} == 1"] * bool(equation.where)
    keywords = {"offset": equation.offset, "exposure": equation.exposure}
    keywords["errors_by"] = equation.errors_by
    if equation.truncated:
        keywords["truncation"] = (style.units_of(equation.name).write(TRUNCATED_AT), None)
    if equation.scaled:
        keywords["scale"] = "x"
    if equation.random:
        keywords["random"] = {"group": "1 + x" if "x" in equation.random else "1"}

    def written(terms, where, **more):
        spelt = equation.outcome.formula(terms, style)
        return kind(**spelt, **keywords | more, where=" and ".join(where) or None)

    switch = equation.regimes
    if switch is None:
        return [written(terms, where)]
    if "spelling" in style.changes:
        return [written(f"C({switch}) * ({terms})", where, errors_by=switch)]
    return [
        written(terms, [*where, f"{switch} == {k}"], name=f"{equation.name}{k}") for k in (0, 1)
    ]


def write_estimator(system, style):
    if "named estimator" in style.changes:
        return NAMED[system.estimator](system, style)
    equations = [written for eq in system.equations for written in write_equation(eq, style)]
    weighs_groups = system.effects and "weights" in style.changes
    return skcmp.GeneralCMP(
        equations[::-1] if "equation order" in style.changes else equations,
        covariance="independent" if system.independent else "unstructured",
        level_weights={"group": "count"} if weighs_groups else None,
    )


def multivariate_probit(system, style):
    return skcmp.MultivariateProbit({eq.name: right_side(eq, style) for eq in system.equations})


def heckman(system, style):
    selection, y = system.equations
    names = {"OrderedProbit": "ordered", "NegativeBinomial": "negative_binomial", "StudentT": "t"}
    outcome = names.get(y.outcome.type, y.outcome.type.lower())
    return skcmp.HeckmanSelection(right_side(y, style), right_side(selection, style), outcome)


def iv_tobit(system, style):
    y = system.target
    left, right = map(style.units_of(y.name).write, y.outcome.limits)
    features = right_side(y, style, without=["w"])
    return skcmp.IVTobit(["w"], ["z_w"], left=left, right=right, features=features)


def extended_probit(system, style):
    *endogenous, treatment = (write_equation(eq, style)[0] for eq in system.equations[:-1])
    by_level = bool(system.target.regimes)
    return skcmp.ExtendedProbit(
        right_side(system.target, style, without=["w", "t"]),
        endogenous=endogenous,
        treatment=treatment,
        interact=by_level,
        pocorrelation=by_level,
    )


NAMED = {
    "MultivariateProbit": multivariate_probit,
    "HeckmanSelection": heckman,
    "IVTobit": iv_tobit,
    "ExtendedProbit": extended_probit,
}
