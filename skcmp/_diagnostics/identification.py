"""Whether endogenous regressors have instruments and selection has an exclusion, before fitting."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from skcmp._common import Mask, listing
from skcmp._diagnostics.first_stage import Regressor, adds_to, first_stage_f
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._reporting.findings import Finding
from skcmp.exceptions import IdentificationWarning

_WEAK_F = 10.0


@dataclass(frozen=True, eq=False)
class Identification:
    """`free` marks the parameters that can move, `live` those that are not held at zero, and
    `constrained` those in a constraint. An equation is known by its position, k."""

    system: System
    sample: Sample
    free: Mask
    live: Mask
    constrained: Mask

    def check(self) -> list[Finding]:
        """Raise where the model cannot be identified; report where it is only weakly so."""
        messages: list[str] = []
        for k, component in enumerate(self.system.components):
            if not component.specification.outcomes:
                self._check_factor(k)
            else:
                messages += [*self._instruments(k), *self._exclusions(k), *self._alternatives(k)]
        return [Finding(IdentificationWarning, message) for message in dict.fromkeys(messages)]

    def _name(self, k: int) -> str:
        return self.system.components[k].name

    def _correlated(self, first: int, second: int) -> bool:
        positions = self.system.correlations_between(first, second)
        return first != second and bool((self.free & ~self.constrained)[positions].any())

    def _restricted(self, k: int) -> bool:
        """Whether constraints or a varying covariance could stand in for an instrument."""
        system, positions = self.system, list[int]()
        for j in system.components[k].dimensions:
            index = system.predictors[j]
            positions += [*index.positions, *index.structural_coefs.values()]
            positions += system.errors.sd_positions[system.errors_of(j)].tolist()
        related = [system.components[i] for i in system.upstream([k])]
        varies = any(
            own.scale or own.variants.levels or own.specification.random for own in related
        )
        return varies or any(self.constrained[position] for position in positions if position >= 0)

    def _terms(self, k: int) -> dict[str, Regressor]:
        """An equation's live terms. One that a treatment splits counts once, as it was before."""
        terms: dict[str, Regressor] = {}
        for j in self.system.components[k].dimensions.tolist():
            index = self.system.predictors[j]
            for row in np.flatnonzero(self.live[index.slopes]).tolist():
                term = index.design.terms[row]
                name, reads = term.base_name, term.reads - {index.design.split}
                earlier = terms[name].rows if name in terms and terms[name].dimension == j else ()
                if reads:
                    terms[name] = Regressor(j, (*earlier, 1 + row), reads)
        return terms

    def _is_exogenous(self, term: Regressor, k: int) -> bool:
        return not any(i == k or self._correlated(k, i) for i in self.system.modelling(term.reads))

    def _instruments(self, k: int) -> Iterator[str]:
        system, own = self.system, self._terms(k)
        endogenous = sorted(i for i in system.causes(k) if self._correlated(k, i))
        upstream = sorted(system.upstream(endogenous) - {k})
        excluded = {
            name: term
            for i in upstream
            for name, term in self._terms(i).items()
            if name not in own and self._is_exogenous(term, k)
        }
        offsets = sum(
            self.sample.predictors[system.components[i].dimensions[0]].offset is not None
            for i in upstream
        )
        needed = len({system.specifications[i].outcomes for i in endogenous})
        if len(excluded) + offsets >= needed:
            yield from self._weak_instruments(k, endogenous, excluded) if excluded else ()
            return
        lacks = (
            f"Equation {self._name(k)!r} has the endogenous regressors "
            f"{listing(map(self._name, endogenous))} but {len(excluded)} instruments: regressors "
            "of theirs that it leaves out."
        )
        linear = sum(self._enters_linearly(i, k) for i in endogenous)
        if len(excluded) + offsets < linear and not self._restricted(k):
            raise ValueError(
                f"{lacks} It is not identified: add an instrument for each, or fix their "
                "correlations."
            )
        yield (
            f"{lacks} It is identified only by its functional form or constraints. Add an "
            "instrument."
        )

    def _weak_instruments(
        self, k: int, endogenous: list[int], excluded: dict[str, Regressor]
    ) -> Iterator[str]:
        exogenous = [term for term in self._terms(k).values() if self._is_exogenous(term, k)]
        single = [i for i in endogenous if len(self.system.components[i].dimensions) == 1]
        for i in single:
            sources = [i, *(other for other in single if other != i)]
            strength = first_stage_f(self.sample, sources, k, exogenous, list(excluded.values()))
            if strength < _WEAK_F:
                others = listing(map(self._name, sources[1:]))
                given = f", given {others} (Sanderson and Windmeijer)," if others else ""
                yield (
                    f"The instruments {listing(excluded)} of {self._name(i)!r} in equation "
                    f"{self._name(k)!r} are weak: the first-stage F{given} is {strength:.2f}, "
                    "under 10. Estimates may be biased and their standard errors too small. Find "
                    "stronger ones."
                )

    def _enters_linearly(self, source: int, k: int) -> bool:
        """Whether the regressor is a latent outcome, or a Linear one as a plain term."""
        system, other = self.system, self.system.specifications[source]
        if source in system.specifications[k].refers_to:
            structural_coefs = [
                own
                for j in system.components[k].dimensions
                for own in system.predictors[j].structural_coefs.items()
            ]
            return any(
                self.free[position] and system.predictors[j].owner == source
                for j, position in structural_coefs
            )
        alone = other.equation._is_linear and len(system.modelled[other.outcomes[0]]) == 1
        return alone and other.outcomes[0] in self._terms(k)

    def _exclusions(self, k: int) -> Iterator[str]:
        for i in sorted(self.system.selectors[k] - self.system.causes(k)):
            own = self._terms(k)
            excluded = [
                term
                for source in sorted(self.system.upstream([i]))
                for name, term in self._terms(source).items()
                if name not in own
            ]
            if self._correlated(k, i) and not adds_to(self.sample, k, [*own.values()], excluded):
                yield (
                    f"Equation {self._name(k)!r} has every regressor of its selection equation "
                    f"{self._name(i)!r}, so their correlation is identified only by the normal "
                    "distribution's shape. Add an exclusion: a regressor that moves selection "
                    "alone."
                )

    def _alternatives(self, k: int) -> Iterator[str]:
        """Keane (1992): a choice's covariance needs regressors that differ by alternative."""
        system = self.system
        if not system.components[k].family.is_choice:
            return
        base, *others = (
            frozenset(system.predictors[j].design.names) for j in system.components[k].dimensions
        )
        alike = not base and len(set(others)) == 1
        if alike and self.free[system.correlations_between(k, k)].any() and not self._restricted(k):
            yield (
                f"In equation {self._name(k)!r} no regressor differs between alternatives, so the "
                "errors' covariance is barely identified. Use iia=True, or give the alternatives "
                "regressors of their own."
            )

    def _check_factor(self, k: int) -> None:
        indicators = [i for i, own in enumerate(self.system.specifications) if k in own.refers_to]
        saturated = all(self._correlated(*pair) for pair in combinations(indicators, 2))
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
