"""One seed: draw a system, fit it in two styles, and run the checks."""

import contextlib
import traceback
import warnings
from collections import Counter

import numpy as np

from properties import checks
from properties.choosing import Chooser, choose_rows
from properties.fits import Fit
from properties.inference import DeltaMethod
from properties.questions import Margin, TreatmentEffects
from properties.sampling import DESIGNS, draw_sample
from properties.shapes import SHAPES, Drawing
from properties.styles import Style, draw_style
from skcmp.exceptions import BoundaryWarning, IdentificationWarning, SeparationWarning

#: A small sample can have no regular maximum, and then no results to compare. Another is drawn.
IRREGULAR = (BoundaryWarning, IdentificationWarning, SeparationWarning)
MOST_SAMPLES = 8
#: Differences take a fit for each parameter, so only one seed in so many has them.
SEEDS_PER_DIFFERENCE = 9
KEYWORDS = [
    "latents",
    "where",
    "regimes",
    "errors_by",
    "offset",
    "exposure",
    "truncated",
    "scaled",
    "random",
]


class Trial:
    """`failures` has a text for each check that failed, and `tally` counts those that passed."""

    def __init__(self, seed):
        self.seed, self.failures, self.tally = seed, [], Counter()
        self.rng = np.random.default_rng(seed)
        self.shape, self.draw = SHAPES[seed % len(SHAPES)], Drawing(self.rng)
        self.system = self.shape(self.draw)
        self.style = draw_style(self.system, self.rng)
        self.design = {} if self.system.effects else self.draw.pick(DESIGNS)

    def run(self):
        with self.checking("the fits"):
            self.tidy = self.regular_fit()
            self.fit = Fit(self.tidy.sample, self.style)
            assert_silent(self.fit)
            if "saving" in self.style.changes:
                self.fit.reload()
            assert set(self.tidy.model.params_.index) == set(self.tidy.sample.truth)
        if not self.failures:
            self.rows = choose_rows(self.tidy.sample, self.rng)
            self.check_questions(list(Chooser(self.draw, self.fit).questions()))
            self.check_the_model()
        if not self.failures:
            self.tally.update(("system", feature) for feature in features_of(self.system))
            self.tally.update(("system", keyword) for keyword in self.design)
            self.tally.update(("change", change) for change in self.style.changes)
        return self

    @contextlib.contextmanager
    def checking(self, what):
        """Note a failure, a warning included, and go on to the next check."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                yield
        except Exception:
            self.failures.append(f"{what}\n{traceback.format_exc(limit=-2)}")

    def regular_fit(self):
        for _ in range(MOST_SAMPLES):
            fit = Fit(
                draw_sample(self.system, self.design, self.rng, "weights" in self.style.changes),
                Style(),
            )
            if not any(issubclass(warning.category, IRREGULAR) for warning in fit.warnings):
                break
            self.tally["skipped", "irregular sample"] += 1
        assert_silent(fit)
        return fit

    def check_questions(self, questions):
        effects = [q for q in questions if isinstance(q, Margin | TreatmentEffects | DeltaMethod)]
        differenced = self.draw.pick(effects) if self.seed % SEEDS_PER_DIFFERENCE == 0 else None
        for question in questions:
            with self.checking(question):
                self.check_question(question, question is differenced)

    def check_question(self, question, by_differences):
        rows, tidy = self.rows, self.tidy
        answer, size = question.ask(self.fit, rows), question.size(tidy.sample, rows)
        if question.is_invariant:
            checks.same_answers(answer, question.ask(tidy, rows), size, self.system)
            self.tally.update(("invariant", topic) for topic in question.topics)
        if question.simulate is None:
            pass
        elif checks.agrees_with_brute_force(question, answer, size, tidy, rows):
            self.tally.update(("brute force", topic) for topic in question.topics)
        else:
            self.tally["skipped", "rare condition"] += 1
        if by_differences:
            nearby = checks.nearby_fits(tidy)
            checks.std_err_is_that_of_differences(question, answer, size, tidy, nearby, rows)
            self.tally.update(("differences", topic) for topic in question.topics)

    def check_the_model(self):
        """One of three checks, since each costs about as much as a fit."""
        turn = self.draw.pick(["restore", "truth", "simulate", "simulate"])
        if turn == "simulate" and self.system.target.outcome.simulated:
            with self.checking("simulate"):
                checks.simulate_has_the_right_moments(self.fit, self.tidy, self.rows)
                self.tally["brute force", "simulate"] += 1
        elif turn == "truth" and self.system.has_likelihood:
            with self.checking("the true parameters"):
                checks.truth_is_plausible(self.tidy)
                self.tally["brute force", "params_"] += 1
        else:
            with self.checking("params_ as start"):
                checks.params_restore_the_fit(self.fit)
                self.tally["invariant", "params_ as start"] += 1

    def report(self):
        heading = (
            f"Seed {self.seed}, {self.shape.__name__}\n{self.system}\n{self.style}\n{self.design}"
        )
        return "\n\n".join([heading, *self.failures])


def assert_silent(fit):
    """But for a two-way covariance that is indefinite, whose repair must be invariant too."""
    said = [str(warning.message) for warning in fit.warnings]
    assert all("two-way covariance" in message for message in said), said


def features_of(system):
    """Its types, keywords, kinds of regressor and named estimator."""
    found = {system.estimator or "GeneralCMP"}
    found |= {type(regressor).__name__ for regressor in system.regressors.values()}
    for equation in system.equations:
        found.add(equation.outcome.type)
        found |= {keyword for keyword in KEYWORDS if getattr(equation, keyword)}
    return found
