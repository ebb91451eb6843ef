"""The part that each regressor plays in an equation: exogenous, endogenous or excluded."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._data.design import Term
from skcmp._model.sample import Sample
from skcmp._model.system import System


class Regressor(NamedTuple):
    """A term of a latent variable's design.

    `places` are its rows in the design matrix. A term that a treatment splits has several, and
    counts as their sum: as it was before the split.
    """

    term: Term
    dimension: int
    places: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.term.base_name

    def covers(self, sample: Sample, mask: Mask) -> bool:
        """Whether it has a value on all of these rows."""
        return not (mask & ~sample.predictors[self.dimension].rows.mask).any()

    def values(self, sample: Sample, rows: Integers) -> Floats:
        """Less its `origin`."""
        data = sample.predictors[self.dimension]
        return np.sum([data.rows.pick(data.design[place], rows) for place in self.places], axis=0)

    def origin(self, sample: Sample) -> float:
        """Its mean over the rows of its equation."""
        return float(
            sum(sample.predictors[self.dimension].means[place - 1] for place in self.places)
        )


class Eligibility(NamedTuple):
    """The dummy of an equation's rows, as a regressor that no design has."""

    term: Term
    inside: Mask

    @property
    def name(self) -> str:
        return self.term.base_name

    def values(self, sample: Sample, rows: Integers) -> Floats:
        return self.inside[rows].astype(np.float64)

    def origin(self, sample: Sample) -> float:
        return 0.0


def names_of(terms: Iterable[Regressor | Eligibility]) -> list[str]:
    return list(dict.fromkeys(term.name for term in terms))


def covering(sample: Sample, terms: Iterable[Regressor], mask: Mask) -> list[Regressor]:
    """The terms that have a value on all of these rows, each name once."""
    return list({term.name: term for term in terms if term.covers(sample, mask)}.values())


@dataclass(frozen=True, eq=False)
class Roles:
    """An equation is known by its position, k.

    Attributes
    ----------
    free : the parameters that can move.
    live : those that are not held at zero.
    constrained : those that are in a constraint.
    """

    system: System
    free: Mask
    live: Mask
    constrained: Mask

    def correlated(self, first: int, second: int) -> bool:
        """Whether the correlation of two equations' errors is left to the data."""
        positions = self.system.correlations_between(first, second)
        return first != second and bool((self.free & ~self.constrained)[positions].any())

    def terms(self, k: int) -> list[Regressor]:
        """An equation's live terms, each name once, without its constants."""
        terms: dict[str, Regressor] = {}
        for j in self.system.components[k].dimensions.tolist():
            predictor = self.system.predictors[j]
            for row in np.flatnonzero(self.live[predictor.slopes]).tolist():
                term = predictor.design.terms[row]
                name, reads = term.base_name, term.reads - {predictor.design.split}
                earlier = terms[name].places if name in terms and terms[name].dimension == j else ()
                if reads:
                    terms[name] = Regressor(replace(term, reads=reads), j, (*earlier, 1 + row))
        return list(terms.values())

    def is_exogenous(self, regressor: Regressor, k: int) -> bool:
        sources = self.system.modelling(regressor.term.reads)
        return not any(i == k or self.correlated(k, i) for i in sources)

    def exogenous(self, k: int) -> list[Regressor]:
        return [term for term in self.terms(k) if self.is_exogenous(term, k)]

    def endogenous(self, k: int) -> list[int]:
        """The equations of its endogenous regressors."""
        return sorted(i for i in self.system.causes(k) if self.correlated(k, i))

    def selections(self, k: int) -> list[int]:
        """The equations that select its rows, and whose errors go with its error."""
        selectors = self.system.selectors[k] - self.system.causes(k)
        return sorted(i for i in selectors if self.correlated(k, i))

    def eligibility(self, sample: Sample, source: int, k: int) -> Eligibility | None:
        """The `where` of a regressor that has one value outside it, such as a treatment that is 0
        for the ineligible. None unless equation k has rows on both sides, and it is exogenous."""
        domain, specification = self.system.domains[source], self.system.specifications[source]
        if not (domain.has_value_outside and k in domain.readers) or domain.switch:
            return None
        columns = frozenset(specification.where_columns)
        deciding = self.system.upstream(self.system.modelling(columns))
        if any(i == k or self.correlated(k, i) for i in deciding):
            return None
        return Eligibility(Term("where", columns, "where"), sample.present[source])

    def upstream_terms(self, sources: Iterable[int], k: int) -> list[Regressor]:
        """The terms of these equations and of their causes, but for those of equation k."""
        return [term for i in sorted(self.system.upstream(sources) - {k}) for term in self.terms(i)]

    def excluded(self, sources: Iterable[int], k: int) -> list[Regressor]:
        """The terms that move these equations, but are not in equation k. A name may repeat."""
        included = set(names_of(self.terms(k)))
        return [term for term in self.upstream_terms(sources, k) if term.name not in included]

    def instruments(self, sources: Iterable[int], k: int) -> list[Regressor]:
        return [term for term in self.excluded(sources, k) if self.is_exogenous(term, k)]
