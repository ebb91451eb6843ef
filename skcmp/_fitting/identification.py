"""Whether endogenous regressors have instruments and selection has an exclusion, before fitting."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Mask, listing
from skcmp._fitting.findings import Finding
from skcmp._fitting.whitening import whiten
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp.equations import Linear, MultinomialProbit
from skcmp.exceptions import IdentificationWarning

_WEAK_F = 10.0


@dataclass(frozen=True, eq=False)
class Identification:
    """`free` marks the parameters that can move, `live` those that are not held at zero, and
    `constrained` those in a constraint."""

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
        system, own = self.system, self.system.components[k]
        positions = np.concatenate(
            [system.errors.sd_positions[system.errors_of(j)] for j in own.dimensions]
        )
        for index in (system.indices[j] for j in own.dimensions):
            positions = np.concatenate(
                [positions, index.positions, np.array(list(index.links.values()), dtype=int)]
            )
        related = [system.components[i] for i in system.upstream([k])]
        varies = any(c.scale or c.variants.levels or c.specification.random for c in related)
        return varies or bool(self.constrained[positions[positions >= 0]].any())

    def _terms(self, k: int) -> dict[str, tuple[int, int]]:
        """An equation's live terms, each with its latent variable and its row in that design."""
        terms = {}
        for j in self.system.components[k].dimensions:
            index = self.system.indices[j]
            for row, (term, position) in enumerate(
                zip(index.design.terms, index.slopes, strict=True)
            ):
                if self.live[position]:
                    terms[term.partition("].")[2] if index.design.split else term] = (int(j), row)
        return terms

    def _endogenous_reads(self, k: int, place: tuple[int, int]) -> set[int]:
        """The equations, correlated with equation k, whose outcomes a term is made from."""
        design = self.system.indices[place[0]].design
        columns = design.reads[place[1]] - {design.split}
        return {i for i in self.system.modelling(columns) if i == k or self._correlated(k, i)}

    def _instruments(self, k: int) -> Iterator[str]:
        system, own = self.system, self._terms(k)
        endogenous = {i for i in system.causes(k) if self._correlated(k, i)}
        if not endogenous:
            return
        upstream = system.upstream(endogenous) - {k}
        excluded = {
            term: place
            for i in sorted(upstream)
            for term, place in self._terms(i).items()
            if term not in own and term != "Intercept" and not self._endogenous_reads(k, place)
        }
        shifters = sum(
            self.sample.indices[j].offset is not None
            for i in upstream
            for j in system.components[i].dimensions
        )
        outcomes = {tuple(system.specifications[i].outcomes): i for i in endogenous}
        linear = [i for i in outcomes.values() if self._enters_linearly(i, k, own)]
        lacks = (
            f"Equation {self._name(k)!r} has the endogenous regressors "
            f"{listing(map(self._name, sorted(endogenous)))} but {len(excluded)} instruments: "
            "regressors of theirs that it leaves out."
        )
        if len(excluded) + shifters < len(linear) and not self._restricted(k):
            raise ValueError(
                f"{lacks} It is not identified: add an instrument for each, or fix their "
                "correlations."
            )
        if len(excluded) + shifters < len(outcomes):
            yield (
                f"{lacks} It is identified only by its functional form or constraints. Add an "
                "instrument."
            )
        elif excluded:
            exogenous = [place for place in own.values() if not self._endogenous_reads(k, place)]
            for i in sorted(endogenous):
                strength = self._first_stage_f(i, k, exogenous, list(excluded.values()))
                if strength < _WEAK_F:
                    yield (
                        f"The instruments {listing(excluded)} of {self._name(i)!r} in equation "
                        f"{self._name(k)!r} are weak: the first-stage F is {strength:.2f}, under "
                        "10. Estimates may be biased and their standard errors too small. Find "
                        "stronger ones."
                    )

    def _enters_linearly(self, source: int, k: int, terms: dict[str, tuple[int, int]]) -> bool:
        system, other = self.system, self.system.specifications[source]
        if source in system.specifications[k].refers_to:
            links = [
                p
                for j in system.components[k].dimensions
                for i, p in system.indices[j].links.items()
                if system.indices[i].owner == source
            ]
            return bool(self.free[links].any())
        alone = isinstance(other.equation, Linear) and len(system.modelled[other.outcomes[0]]) == 1
        return alone and other.outcomes[0] in terms

    def _first_stage_f(
        self, source: int, k: int, exogenous: list[tuple[int, int]], excluded: list[tuple[int, int]]
    ) -> float:
        """The F statistic of the instruments in a least-squares regression of the outcome."""
        sample, data = self.sample, self.sample.outcomes[source]
        values: Floats | None = data.guess
        if values is None and len(self.system.components[source].dimensions) == 1:
            level = data.observation.level
            values = data.observation.share if level is None else level.astype(np.float64)
        mask = data.rows.mask & sample.present[k]
        for j in {j for j, _ in exogenous + excluded}:
            mask = mask & sample.indices[j].rows.mask
        rows = np.flatnonzero(mask)
        if values is None or len(rows) <= len(exogenous) + len(excluded) + 1:
            return np.inf
        columns = [
            sample.indices[j].rows.pick(sample.indices[j].design[1 + row], rows)
            for j, row in exogenous + excluded
        ]
        table, weights = np.array([*columns, data.rows.pick(values, rows)]), sample.weights_on(mask)
        means = np.average(table, axis=1, weights=weights)
        table -= means[:, None]
        own = whiten(table[:-1], means[:-1], weights, True, np.zeros(len(columns), dtype=bool))
        explained = (
            own.matrix.T @ np.average(table[:-1] * table[-1], axis=1, weights=weights)
        ) ** 2
        left = max(np.average(table[-1] ** 2, weights=weights) - explained.sum(), 1e-300)
        count = (
            weights.sum()
            if weights is not None and sample.given_weights.kind == "frequency"
            else len(rows)
        )
        freedom = max(count, len(rows)) - own.kept.sum() - 1
        return float(
            explained[len(exogenous) :].sum()
            / max(own.kept[len(exogenous) :].sum(), 1)
            / left
            * freedom
        )

    def _exclusions(self, k: int) -> Iterator[str]:
        for i in sorted(self.system.selectors[k] - self.system.causes(k)):
            own = set(self._terms(k))
            excluded = [
                term
                for source in self.system.upstream([i])
                for term in self._terms(source)
                if term not in own
            ]
            if self._correlated(k, i) and not excluded:
                yield (
                    f"Equation {self._name(k)!r} has every regressor of its selection equation "
                    f"{self._name(i)!r}, so their correlation is identified only by the normal "
                    "distribution's shape. Add an exclusion: a regressor that moves selection "
                    "alone."
                )

    def _alternatives(self, k: int) -> Iterator[str]:
        """Keane (1992): a choice's covariance needs regressors that differ by alternative."""
        system = self.system
        designs = [system.indices[j].design for j in system.components[k].dimensions]
        alike = (
            not designs[0].terms and len({frozenset(design.terms) for design in designs[1:]}) == 1
        )
        choice = isinstance(system.specifications[k].equation, MultinomialProbit)
        if (
            alike
            and choice
            and self.free[system.correlations_between(k, k)].any()
            and not self._restricted(k)
        ):
            yield (
                f"In equation {self._name(k)!r} no regressor differs between alternatives, so the "
                "errors' covariance is barely identified. Use iia=True, or give the alternatives "
                "regressors of their own."
            )

    def _check_factor(self, k: int) -> None:
        system = self.system
        indicators = [i for i, own in enumerate(system.specifications) if k in own.refers_to]
        pairs = [(i, j) for i in indicators for j in indicators if i < j]
        saturated = all(self._correlated(i, j) for i, j in pairs)
        if saturated and not any(self._restricted(i) for i in (k, *indicators)):
            advice = (
                "Set covariance='independent'"
                if pairs
                else "Add indicators, or constrain its loading"
            )
            raise ValueError(
                f"The Latent equation {self._name(k)!r} is not identified: its variance cannot be "
                f"told from the errors of its indicators, {listing(map(self._name, indicators))}. "
                f"{advice}."
            )
