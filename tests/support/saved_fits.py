"""Fits of every kind, on untidy columns, for the tests of saving and loading.

The files in ``tests/estimators/saved`` were fitted to `sample`, which must therefore never change.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp import equations as eq

N_ROWS = 200


@cache
def sample():
    generator = np.random.RandomState(0)
    x, z, u, v, e, *noise = generator.standard_normal((8, N_ROWS))
    e = e + 0.4 * u + 0.4 * v
    group, code = np.arange(N_ROWS) // 5, generator.randint(0, 3, N_ROWS)
    effects = generator.standard_normal((2, N_ROWS // 5))[:, group]
    cost = generator.standard_normal((3, N_ROWS))
    utility = noise - cost
    frame = pd.DataFrame({"x": x, "z": z, "w": z + v, "year": 2018 + code, "id": group})
    frame["âge (`années`)"] = np.round(40 + 9 * x).astype("float32")
    frame[["cost_a", "cost_b", "cost_c"]] = cost.T
    frame[["rank_a", "rank_b", "rank_c"]] = utility.argsort(0).argsort(0).T + 1
    treated, linear = z + u > 0, x + e
    return frame.assign(
        region=np.array(['sud "ouest"', "北", "it's"])[code],
        wave=pd.to_datetime(frame.year.astype(str)).dt.tz_localize("Europe/Paris"),
        day=np.array(["2020-01-01", "2021-06-30"], dtype="datetime64[ns]")[code % 2],
        band=pd.cut(z, [-np.inf, 0.5, np.inf]),
        school=pd.Categorical([f"s{k % 10}" for k in group]),
        weight=1.5 + code,
        treated=treated,
        eligible=cost[0] > -0.7,
        took=treated & (cost[0] > -0.7),
        works=pd.Categorical.from_codes(1 * (linear + treated > 0.5), ["out", "in"]),
        health=pd.cut(linear, [-99, -0.5, 0.7, 99], labels=["poor", "fair", "good"]),
        y=linear + treated,
        wage=np.where(treated, linear, np.nan),
        hours=np.maximum(linear + 0.5 * frame.w, 0),
        low=np.floor(linear),
        high=np.floor(linear) + 1,
        share=1 / (1 + np.exp(-linear)),
        visits=np.floor(np.exp(0.6 * linear)),
        spell=np.exp(0.5 * linear),
        panel=x + effects[0] + 0.7 * effects[1] * z + 0.5 * noise[0],
        mode=np.array(["a", "b", "c"])[utility.argmax(axis=0)],
        indicator=np.where(code > 0, 1, 5),
        mixed=np.where(code > 0, linear, np.digitize(linear, [-0.5, 0.7])),
    )


def system(*equations, **options):
    return GeneralCMP(list(equations), **options), {"y": None}


KINDS = {
    "heckman_two_step": (HeckmanSelection(["x"], ["x", "z"], method="twostep"), {"y": "wage"}),
    "iv_tobit_two_step": (IVTobit(["w"], ["z"], features=["x"], method="twostep"), {"y": "hours"}),
    "survey": (
        MultivariateProbit("x + region", weight_type="probability", small_sample=True),
        {"y": ["treated", "works"], "sample_weight": "weight", "clusters": "id"},
    ),
    "pairwise": (
        MultivariateProbit(["x"], method="pairwise"),
        {"y": ["treated", "eligible", "took", "works"]},
    ),
    "treatment": (
        ExtendedProbit(["x"], treatment=eq.Probit("treated ~ z"), pocorrelation=True),
        {"y": "works"},
    ),
    "terms": system(
        eq.Linear(
            "y ~ bs(x, df=4) + cr(z, df=3, constraints='center') + poly(w, 2) + C(wave, Sum) "
            "+ band + I(`âge (``années``)` > `âge (``années``)`.median()):scale(cost_a) "
            "+ I(cost_b.astype(int)) + I(region.str[:3] == 'sud'):cost_c",
            where="day >= '2020-01-01' and (health > 'poor' or region in ['北'])",
        ),
        handle_unknown="ignore",
    ),
    "regimes": system(
        eq.Probit("took ~ z", where="eligible"),
        eq.Linear("y ~ x", name="with", where="took"),
        eq.Linear("y ~ x", name="without", where="not took", errors_by="day"),
        target="y",
    ),
    "multilevel": system(
        eq.Linear("panel ~ x + year", random={"school": "1", "id": "1 + z"}), quadrature_points=3
    ),
    "far_from_zero": system(
        eq.OrderedProbit("health ~ x + year"),
        eq.Tobit("hours ~ z + latent(health)", left=0, scale="I(z + 50)"),
        eq.Linear("panel ~ x", random={"id": "1 + I(z + 2000)"}),
        covariance="independent",
        quadrature_points=3,
    ),
    "factor": system(
        eq.Linear("y ~ x"),
        eq.Probit("works ~ x"),
        eq.Tobit("hours ~ x", left=0),
        eq.Linear("panel ~ x"),
        covariance="factor",
    ),
    "choice": system(
        eq.MultinomialProbit("mode ~ x", varying={"cost": "cost_{}"}, base="b", iia=True)
    ),
    "ranking": system(
        eq.RankOrderedProbit(alternatives={k: f"rank_{k} ~ cost_{k}" for k in "abc"}),
        constraints=["a.cost_a = b.cost_b"],
    ),
    "simulated": system(
        eq.Probit("treated ~ z"),
        eq.Probit("eligible ~ x"),
        eq.Interval("low + high ~ x"),
        eq.FractionalProbit("share ~ z"),
        covariance="exchangeable",
        n_draws=16,
        cov_type="opg",
        random_state=np.random.RandomState(1),
    ),
    "copulas": system(
        eq.Logit("treated ~ z"),
        eq.NegativeBinomial("visits ~ x"),
        eq.Weibull("spell ~ z", event="eligible"),
    ),
    "mixed": system(eq.Mixed("mixed ~ x + I(2 * x)", indicator="indicator")),
}


@cache
def fitted(kind):
    estimator, arguments = KINDS[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A fit's warnings are part of what is saved.
        return estimator.fit(sample(), **arguments)


def outputs(model):
    """Predictions, margins and the summary, on a few rows."""
    rows = sample().head(12)
    margins = model.margins(rows, features=None if len(model.params_) < 9 else ["x"])
    return np.asarray(model.predict(rows)), margins, str(model.summary())


def differences(first, second, path="", seen=None):
    """The places at which two objects, and all that they hold, are not equal."""
    seen = set() if seen is None else seen
    if isinstance(first, pd.DataFrame | pd.Series):
        same = first.equals(second) and first.index.names == second.index.names
    elif isinstance(first, np.ndarray):
        same = first.shape == np.shape(second) and first.dtype.kind == second.dtype.kind
        same = same and ((first == second) | (pd.isna(first) & pd.isna(second))).all()
    elif isinstance(first, dict) and isinstance(second, dict) and list(first) == list(second):
        keys = first.keys()
        return [d for k in keys for d in differences(first[k], second[k], f"{path}.{k}", seen)]
    elif isinstance(first, list | tuple) and len(first) == len(second):
        pairs = enumerate(zip(first, second, strict=True))
        return [d for k, pair in pairs for d in differences(*pair, f"{path}[{k}]", seen)]
    elif type(first).__module__.startswith("skcmp") and hasattr(first, "__dataclass_fields__"):
        if id(first) in seen:
            return []
        seen.add(id(first))
        fields = ({k: getattr(x, k) for k in first.__dataclass_fields__} for x in (first, second))
        return [path] if type(first) is not type(second) else differences(*fields, path, seen)
    elif type(first).__name__ == "Layout":
        facts = ([x.names, x.kinds, x.owners, sorted(x.spellings.items())] for x in (first, second))
        return differences(*facts, path, seen)
    else:
        same = first == second or (first != first and second != second)
    return [] if same else [f"{path}: {first!r} and {second!r}"]
