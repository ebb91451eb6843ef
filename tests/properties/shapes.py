"""The shapes of system that are drawn. Each draws its own types and keywords."""

from dataclasses import replace

from properties import copulas as c
from properties import outcomes as o
from properties.regressors import UNTIDY, Number, Quadratic
from properties.structure import OFFER, Equation, System, X

ANY_TYPE = (o.Linear, o.Tobit, o.Probit, o.OrderedProbit, o.Interval, o.FractionalProbit, o.Mixed)
#: The types whose observed value can be a regressor, and be integrated out.
REGRESSOR_TYPES = (o.Linear, o.Tobit, o.Probit, o.OrderedProbit)
REGIME_TYPES = (o.Linear, o.Tobit, o.Probit)
COPULA_TYPES = (
    c.Logit,
    c.Cloglog,
    c.OrderedLogit,
    c.Poisson,
    c.NegativeBinomial,
    c.StudentT,
    c.Gamma,
    c.Weibull,
)
#: How often an equation gets each keyword that it can take.
KEYWORD_SHARE = 0.25


class Drawing:
    """The random choices behind one system. All its equations share x and an untidy column."""

    def __init__(self, rng):
        self.rng = rng
        self.shared = (X, self.pick(UNTIDY))

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, share=0.5):
        return self.rng.random() < share

    def cause(self, name, types, *causes, **keywords):
        """An equation with an instrument of its own."""
        offer = (OFFER,) if self.chance(0.3) else ()
        regressors = (*self.shared, *offer, *self._regressors(causes), Number(f"z_{name}"))
        return Equation(self.pick(types)(name), regressors, **keywords)

    def effect(self, types, *causes, **keywords):
        """The last equation, which has no instrument."""
        offer = () if keywords.get("regimes") == OFFER.name else (OFFER,)
        regressors = (*self.shared, *offer, *self._regressors(causes))
        return Equation(self.pick(types)("y"), regressors, **keywords)

    @staticmethod
    def _regressors(causes):
        return [x.outcome.as_regressor() if isinstance(x, Equation) else x for x in causes]

    def with_keywords(self, equation, is_last=True):
        if self.chance(KEYWORD_SHARE):
            keyword = "offset" if equation.outcome.has_units or self.chance(0.3) else "exposure"
            equation = replace(equation, **{keyword: f"{keyword}_{equation.name}"})
        if equation.outcome.is_copula:
            return equation
        if self.chance(KEYWORD_SHARE):
            equation = replace(equation, scaled=True)
        free_errors = is_last and equation.outcome.has_units and not equation.errors_by
        if free_errors and self.chance(KEYWORD_SHARE):
            equation = replace(equation, errors_by=OFFER.name)
        return equation


def single(draw):
    return System((draw.with_keywords(draw.effect(ANY_TYPE, Number("z"))),))


def joint(draw):
    others = [draw.cause(name, REGRESSOR_TYPES) for name in draw.pick(["a", "ab"])]
    return System((*others, draw.with_keywords(draw.effect(ANY_TYPE))), joint=True)


def recursive(draw):
    w = draw.with_keywords(draw.cause("w", REGRESSOR_TYPES), is_last=False)
    curved = w.outcome.type == "Linear" and not w.scaled and draw.chance()
    y = draw.effect(ANY_TYPE, Quadratic("w") if curved else w)
    return System((w, draw.with_keywords(y)))


def chain(draw):
    v = draw.cause("v", REGRESSOR_TYPES)
    w = draw.cause("w", (o.Linear, o.Probit), v)
    return System((v, w, draw.effect(REGIME_TYPES, w, *draw.pick([(), (v,)]))))


def treatment(draw):
    t = draw.cause("t", (o.Probit, o.Probit, o.OrderedProbit, o.Choice))
    y = draw.effect(ANY_TYPE, t, interacted=t.outcome.as_regressor())
    by_level = t.outcome.levels == 2 and draw.chance()
    return System((t, draw.with_keywords(replace(y, errors_by="t" if by_level else None))))


def regimes(draw):
    if draw.chance(0.3):
        w = draw.cause("w", (o.Linear,))
        return System((w, draw.effect(REGIME_TYPES, w, regimes=OFFER.name)))
    return System((draw.cause("t", (o.Probit,)), draw.effect(REGIME_TYPES, regimes="t")))


def selected_regimes(draw):
    selection, t = draw.cause("selection", (o.Probit,)), draw.cause("t", (o.Probit,))
    return System((selection, t, draw.effect((o.Linear,), regimes="t", where="selection")))


def selection(draw):
    y = draw.with_keywords(draw.effect(ANY_TYPE, where="selection"))
    return System((draw.cause("selection", (o.Probit,)), y))


def eligible(draw):
    """Only the eligible can be treated."""
    t = draw.cause("t", (o.Probit,), where="eligible", elsewhere=0.0)
    return System((t, draw.effect(REGRESSOR_TYPES, t)))


def two_part(draw):
    """Participation, and an amount that is 0 without it."""
    t = draw.cause("t", (o.Probit,))
    amount = draw.cause("amount", (o.Linear,), where="t", elsewhere=0.0)
    return System((t, amount, draw.effect((o.Linear, o.Probit), t, amount)))


def hurdle(draw):
    y = draw.effect((o.Linear,), where="selection", truncated=True)
    return System((draw.cause("selection", (o.Probit,)), y), independent=True)


def truncated(draw):
    causes = [draw.cause("w", (o.Linear,))] if draw.chance() else []
    y = draw.effect((o.Linear,), *causes, truncated=True)
    return System((*causes, draw.with_keywords(y)))


def latent_regressor(draw):
    w = draw.with_keywords(draw.cause("w", (*REGRESSOR_TYPES, o.Interval)), is_last=False)
    return System((w, draw.with_keywords(draw.effect(ANY_TYPE, latents=("w",)))), joint=True)


def simultaneous(draw):
    w = draw.cause("w", REGRESSOR_TYPES, latents=("y",))
    y = draw.effect(REGRESSOR_TYPES, Number("z"), latents=("w",))
    return System((w, y), joint=True)


def factor(draw):
    indicators = [
        Equation(draw.pick(types)(name), regressors, latents=("f",))
        for name, types, regressors in [
            ("a", (o.Linear,), (Number("z"),)),
            ("b", REGRESSOR_TYPES, (OFFER,)),
            ("y", REGRESSOR_TYPES, (OFFER,)),
        ]
    ]
    causes = Equation(o.Latent("f"), draw.shared)
    return System((causes, *indicators), joint=True, independent=True)


def choice(draw):
    return System((draw.effect((o.Choice, o.Alternatives, o.Alternatives)),))


def ranking(draw):
    return System((draw.effect((o.Ranking,)),))


def panel(draw):
    if draw.chance(0.3):
        w = draw.cause("w", (o.Linear,), random=("Intercept",))
        return System((w, draw.effect((o.Linear, o.Probit), w, random=("Intercept",))))
    random = draw.pick([("Intercept",), ("Intercept", "x")])
    return System((draw.effect((o.Linear,) if "x" in random else REGRESSOR_TYPES, random=random),))


def multivariate_probit(draw):
    others = [draw.cause(name, (o.Probit,)) for name in draw.pick(["a", "ab"])]
    return System((*others, draw.effect((o.Probit,))), joint=True, estimator="MultivariateProbit")


def heckman(draw):
    y = draw.effect((o.Linear, o.Probit, o.OrderedProbit), where="selection")
    return System((draw.cause("selection", (o.Probit,)), y), estimator="HeckmanSelection")


def iv_tobit(draw):
    w = Equation(o.Linear("w"), (*draw.shared, OFFER, Number("z_w")))
    return System((w, draw.effect((o.Tobit,), w)), estimator="IVTobit")


def extended_probit(draw):
    t = draw.cause("t", (o.Probit,))
    w = [draw.cause("w", (o.Linear,))] if draw.chance() else []
    y = (
        draw.effect((o.Probit,), *w, regimes="t")
        if draw.chance()
        else draw.effect((o.Probit,), *w, t)
    )
    return System((*w, t, y), estimator="ExtendedProbit")


def copula_effect(draw):
    w = draw.cause("w", (o.Linear, o.Probit, o.Probit))
    return System((w, draw.with_keywords(draw.effect(COPULA_TYPES, w))))


def copula_cause(draw):
    w = draw.with_keywords(draw.cause("w", COPULA_TYPES[:-1]), is_last=False)
    return System((w, draw.effect((o.Linear, o.Probit, c.Logit), w)))


def copula_alone(draw):
    """With random effects, or beside another outcome."""
    if draw.chance():
        return System((draw.effect(COPULA_TYPES[:5], random=("Intercept",)),))
    return System((draw.cause("a", COPULA_TYPES), draw.effect(COPULA_TYPES)), joint=True)


def copula_heckman(draw):
    y = draw.effect(
        (c.Logit, c.Poisson, c.NegativeBinomial, c.StudentT, c.Gamma), where="selection"
    )
    return System((draw.cause("selection", (o.Probit,)), y), estimator="HeckmanSelection")


SHAPES = (
    single,
    joint,
    recursive,
    chain,
    treatment,
    regimes,
    selected_regimes,
    selection,
    eligible,
    two_part,
    hurdle,
    truncated,
    latent_regressor,
    simultaneous,
    factor,
    choice,
    ranking,
    panel,
    multivariate_probit,
    heckman,
    iv_tobit,
    extended_probit,
    copula_effect,
    copula_cause,
    copula_alone,
    copula_heckman,
)
