"""Whether the model's form lets the data identify it, judged before fitting."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from skcmp._common import Mask, listing
from skcmp._diagnostics.first_stage import FirstStage, Strength, true_exclusions
from skcmp._diagnostics.roles import Roles, names_of
from skcmp._model.sample import Sample
from skcmp._model.survey import SurveyColumns, read_cluster_design
from skcmp._model.survey_designs import SurveyDesign
from skcmp._model.system import System
from skcmp._parameters.layout import DEVIATIONS
from skcmp._reporting.findings import Finding
from skcmp.exceptions import IdentificationWarning

#: Staiger and Stock's rule of thumb for the first-stage F.
_WEAK_F = 10.0
#: Exclusions need only be as significant together as one with that F: unlike instruments, many
#: of them add no bias.
_WEAK_EXCLUSION_P = chdtrc(1, _WEAK_F)
#: An F this large on so many random rows is no accident, and only grows on the whole sample.
_PLAINLY_STRONG_F, _SCREENING_ROWS = 100.0, 10_000


class Identification:
    """The masks are those of `Roles`. `survey` is the design of a sandwich or of resampling."""

    def __init__(
        self,
        system: System,
        sample: Sample,
        free: Mask,
        live: Mask,
        constrained: Mask,
        survey: SurveyDesign | None = None,
    ) -> None:
        self.system, self.sample, self.survey = system, sample, survey
        self.roles = Roles(system, free, live, constrained)

    def check(self) -> list[Finding]:
        """Raise where the model cannot be identified; report where it is only weakly so."""
        messages: list[str] = []
        for k, component in enumerate(self.system.components):
            if not component.specification.outcomes:
                self._check_factor(k)
                continue
            for check in (self._instruments, self._exclusions, self._alternatives, self._groups):
                messages += check(k)
        return [Finding(IdentificationWarning, message) for message in dict.fromkeys(messages)]

    def _name(self, k: int) -> str:
        return self.system.components[k].name

    def _restricted(self, k: int) -> bool:
        """Whether constraints or a varying covariance could stand in for an instrument."""
        system, positions = self.system, list[int]()
        for j in system.components[k].dimensions:
            predictor = system.predictors[j]
            positions += system.errors.sd_parameters(system.errors_of(j)).tolist()
            positions += [position for position in predictor.positions if position >= 0]
            positions += predictor.structural_coefs.values()
        related = (system.components[i] for i in system.upstream([k]))
        varies = any(
            other.scale or other.variants.levels or other.specification.random for other in related
        )
        return varies or bool(self.roles.constrained[positions].any())

    def _instruments(self, k: int) -> Iterator[str]:
        """The order condition: an instrument, or an offset, for each endogenous regressor."""
        system, endogenous = self.system, self._needing_instruments(k)
        if not endogenous:
            return
        n_instruments = len(names_of(self.roles.instruments(endogenous, k)))
        n_offsets = sum(
            self.sample.predictors[system.components[i].dimensions[0]].offset is not None
            for i in system.upstream(endogenous) - {k}
        )
        needed = len({system.specifications[i].outcomes for i in endogenous})
        if n_instruments + n_offsets >= needed:
            for source in endogenous:
                yield from self._weak_instruments(source, k)
            return
        lacks = (
            f"Equation {self._name(k)!r} has the endogenous regressors "
            f"{listing(map(self._name, endogenous))} but {n_instruments} instruments: regressors "
            "of theirs that it leaves out."
        )
        n_linear = sum(self._enters_linearly(i, k) for i in endogenous)
        if n_instruments + n_offsets < n_linear and not self._restricted(k):
            raise ValueError(
                f"{lacks} It is not identified: add an instrument for each, or fix their "
                "correlations."
            )
        yield (
            f"{lacks} It is identified only by its functional form or constraints. Add an "
            "instrument."
        )

    def _needing_instruments(self, k: int) -> list[int]:
        """The endogenous regressors, but for those whose own `where` is a strong instrument. One
        set of eligible rows serves one regressor."""
        needing, used = [], set()
        for source in self.roles.endogenous(k):
            stage = FirstStage.of_eligibility(self.roles, self.sample, source, k)
            strength = None if stage is None else self._strength(stage)[0]
            if strength is not None and strength.f >= _WEAK_F:
                eligible = self.sample.present[source].tobytes()
                if eligible not in used:
                    used.add(eligible)
                    continue
            needing.append(source)
        return needing

    def _enters_linearly(self, source: int, k: int) -> bool:
        """Whether the regressor is a latent outcome, or a Linear one as a plain term."""
        system, stage = self.system, self.system.specifications[source]
        if source in system.specifications[k].refers_to:
            return any(
                self.roles.free[position] and system.predictors[referent].owner == source
                for j in system.components[k].dimensions
                for referent, position in system.predictors[j].structural_coefs.items()
            )
        alone = stage.equation._is_linear and len(system.modelled[stage.outcomes[0]]) == 1
        return alone and stage.outcomes[0] in names_of(self.roles.terms(k))

    def _strength(self, stage: FirstStage) -> tuple[Strength | None, str]:
        """Under the fit's design, or else clustered on the groups of the first stage's random
        effects; and a word for that kind of F. Where a random part of a long sample is plainly
        strong, it is that part's."""
        survey, grouping = self.survey, self.sample.grouping
        has_effects = bool(self.system.specifications[stage.sources[0]].random)
        if survey is None and has_effects and grouping and len(grouping.weights[0]) > 1:
            survey = read_cluster_design(self.system, self.sample, SurveyColumns())
        if survey is not None:
            return stage.strength(self.sample, survey), "effective "
        return self._plainly_strong_part(stage) or stage.strength(self.sample, None), ""

    def _plainly_strong_part(self, stage: FirstStage) -> Strength | None:
        """The part must have every instrument: rare ones that it lacks could dilute the F."""
        n_rows = np.count_nonzero(stage.rows)
        if n_rows < 2 * _SCREENING_ROWS:
            return None
        drawn = np.random.default_rng(0).random(len(stage.rows)) < _SCREENING_ROWS / n_rows
        strength = stage._replace(rows=stage.rows & drawn).strength(self.sample, None)
        if strength is None or strength.df <= len(stage.excluded) - len(stage.sources):
            return None
        return strength if _PLAINLY_STRONG_F < strength.f < np.inf else None

    def _weak_instruments(self, source: int, k: int) -> Iterator[str]:
        if (stage := FirstStage.of_regressor(self.roles, self.sample, source, k)) is None:
            return
        strength, kind = self._strength(stage)
        if strength is None or strength.f >= _WEAK_F:
            return
        others = listing(map(self._name, stage.sources[1:]))
        given = f", given {others} (Sanderson and Windmeijer)," if others else ""
        yield (
            f"The instruments {listing(names_of(stage.excluded))} of {self._name(source)!r} in "
            f"equation {self._name(k)!r} are weak: the {kind}first-stage F{given} is "
            f"{strength.f:.2f}, under {_WEAK_F:g}. Estimates may be biased and their standard "
            "errors too small. Find stronger ones."
        )

    def _exclusions(self, k: int) -> Iterator[str]:
        for source in self.roles.selections(k):
            exclusions = true_exclusions(self.roles, self.sample, source, k)
            if not exclusions:
                yield (
                    f"Equation {self._name(k)!r} has every regressor of its selection equation "
                    f"{self._name(source)!r}, so their correlation is identified only by the "
                    "normal distribution's shape. Add an exclusion: a regressor that moves "
                    "selection alone."
                )
            elif stage := FirstStage.of_selection(self.roles, self.sample, source, exclusions):
                yield from self._weak_exclusions(stage, k)

    def _weak_exclusions(self, stage: FirstStage, k: int) -> Iterator[str]:
        strength, kind = self._strength(stage)
        if strength is None:
            return
        if chdtrc(strength.effective_df, strength.f * strength.effective_df) > _WEAK_EXCLUSION_P:
            yield (
                f"The exclusion of {listing(names_of(stage.excluded))} from equation "
                f"{self._name(k)!r} is weak: its {kind}F in {self._name(stage.sources[0])!r} is "
                f"{strength.f:.2f}. The correction for selection rests mostly on the normal "
                "distribution's shape, and may have the wrong sign. Add a regressor that moves "
                "selection strongly, and not the outcome."
            )

    def _alternatives(self, k: int) -> Iterator[str]:
        """Keane (1992): a choice's covariance needs regressors that differ by alternative."""
        system = self.system
        if not system.components[k].family.is_choice:
            return
        designs = (system.predictors[j].design for j in system.components[k].dimensions)
        base, *others = sorted((frozenset(design.names) for design in designs), key=len)
        alike = not base and len(set(others)) == 1
        estimated = self.roles.free[system.correlations_between(k, k)].any()
        if alike and estimated and not self._restricted(k):
            yield (
                f"In equation {self._name(k)!r} no regressor differs between alternatives, so the "
                "errors' covariance is barely identified. Use iia=True, or give the alternatives "
                "regressors of their own."
            )

    def _groups(self, k: int) -> Iterator[str]:
        """A random intercept for each single row is the error over again."""
        system, sample = self.system, self.sample
        if sample.grouping is None:
            return
        if (self.roles.constrained & system.layout.of_kind(*DEVIATIONS)).any():
            return
        rows, dimensions = sample.present[k], system.components[k].dimensions
        counted = sample.given_weights.kind == "frequency" and sample.weights is not None
        copies = sample.weights_on(rows) if counted else None
        for depth, level in enumerate(system.levels):
            has_intercept = any(e.dimension in dimensions and e.row == 0 for e in level.effects)
            if (
                not has_intercept
                or np.bincount(sample.grouping.codes[depth][rows], copies).max() > 1
            ):
                continue
            nesting = (
                f" Its labels are read as nested within {system.levels[depth - 1].column!r}. If "
                f"the two are crossed, use C({level.column}) as a regressor instead."
            )
            yield (
                f"Each group of {level.column!r} has only one row of equation {self._name(k)!r}, "
                "so its random intercept cannot be told from the error. Remove it."
                + (nesting if depth else "")
            )

    def _check_factor(self, k: int) -> None:
        specifications = self.system.specifications
        indicators = [i for i, other in enumerate(specifications) if k in other.refers_to]
        saturated = all(self.roles.correlated(*pair) for pair in combinations(indicators, 2))
        if saturated and not any(self._restricted(i) for i in (k, *indicators)):
            several = len(indicators) > 1
            advice = (
                "Set covariance='independent'" if several else "Add indicators, or fix its loading"
            )
            raise ValueError(
                f"The Latent equation {self._name(k)!r} is not identified: its variance cannot be "
                f"told from the errors of its indicators, {listing(map(self._name, indicators))}. "
                f"{advice}."
            )
