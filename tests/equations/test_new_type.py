"""A new type of outcome is two small classes; nothing else in the package needs to know of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp._data.column import Column
from skcmp.equations import Interval, Probit
from skcmp.equations._equation import Equation
from skcmp.equations._family import Family, Support
from skcmp.equations._observation import Observation
from support.assertions import assert_same_fit


class RoundedFamily(Family):
    support = Support.COUNTABLE

    def observe(self, table):
        values = table[self.columns[0]].numbers()
        return Observation.between(values - 0.5, values + 0.5)

    def realise(self, latent, marginal, table):
        return [Column(self.columns[0], latent[0].round())]


@dataclass(frozen=True, repr=False)
class Rounded(Equation):
    """An outcome that is reported to the nearest whole number."""

    _title = "rounded"

    def _learn(self, table):
        return RoundedFamily(columns=self._outcomes, dimensions=self._dimension(None))


def test_a_new_type_works_in_a_system_with_every_method():
    x, z, first, second = np.random.default_rng(0).standard_normal((4, 400))
    y = (x + first / 2 + second).round()
    frame = pd.DataFrame({"x": x, "z": z, "s": z + first > 0, "y": y, "lo": y - 0.5, "hi": y + 0.5})
    shared = {"where": "s", "scale": "z"}
    model = GeneralCMP([Probit("s ~ z"), Rounded("y ~ x", **shared)]).fit(frame)
    known = GeneralCMP([Probit("s ~ z"), Interval("lo + hi ~ x", name="y", **shared)]).fit(frame)
    X = frame[["x", "z"]]
    assert_same_fit(model, known)
    assert model.score(frame) == pytest.approx(known.score(frame))
    chances = [known.predict_event_proba(X, {"y": (k - 0.5, k + 0.5)}) for k in range(-15, 16)]
    np.testing.assert_allclose(model.predict_event_proba(X, {"y": 1}), chances[16])
    np.testing.assert_allclose(model.predict(X, equation="y"), np.arange(-15, 16) @ chances)
    slopes = [fit.margins(X)[["estimate", "std_err"]] for fit in (model, known)]
    np.testing.assert_allclose(*slopes, atol=1e-3)
    assert (model.simulate(X, random_state=0).y.dropna() % 1 == 0).all()
    assert "rounded" in str(model.summary())
