"""Why a maximum is not an ordinary one: separation, a boundary, or a flat direction.

Each cause that is found explains some of the parameters that the likelihood is flat in. Those that
are left over are not identified.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._diagnostics.separation import at_base_level, separated
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._parameters.covariance import CovarianceStructure
from skcmp._parameters.layout import CORRELATIONS, DEVIATIONS
from skcmp._parameters.matrices import row_norms
from skcmp._parameters.parameter_map import ParameterMap
from skcmp._parameters.shifts import SlopeShift
from skcmp._reporting.findings import Finding
from skcmp.exceptions import BoundaryWarning, IdentificationWarning, SeparationWarning

#: A parameter takes part in a flat direction if it has this much of its scale along it.
_INVOLVED = 3e-3
#: A variable takes part in a singular combination if it has this weight in it, of a length of 1.
_IN_COMBINATION = 0.1
#: A flat sd has vanished once its logarithm has fallen this far from its start: twelvefold.
_VANISHED = 2.5
#: A flat correlation stronger than this has run toward the boundary; a weaker one has not moved.
_ON_A_PLATEAU = 0.8
#: A correlation is said to be -1 or 1 only beyond this, and is remarked on beyond the second.
_READS_AS_ONE, _VERY_STRONG = 0.985, 0.995
#: Separation in more equations than this is told in one warning.
_MOST_SEPARATE_WARNINGS = 3

_SEPARATION_ADVICE = (
    "These coefficients have no finite estimate: their values only give the sign. No row was "
    "dropped. Remove or merge the columns, or set a ridge penalty, alpha > 0. An instrument that "
    "rules a treatment out can stay."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class EndPoint:
    """Where a search ended: at `u`, with the `flat` directions (size, any) around it.

    A margin of one of the `structures` that is below `at_boundary` is at the boundary.
    `sigma_at_floor` has one entry for each parameter.
    """

    system: System
    sample: Sample
    parameters: ParameterMap
    u: Floats
    flat: Floats
    structures: Sequence[CovarianceStructure]
    sigma_at_floor: Mask
    at_boundary: float
    penalty_would_help: bool

    @cached_property
    def working(self) -> Floats:
        return self.parameters.working(self.u)

    @cached_property
    def natural(self) -> Floats:
        return self.system.layout.natural(self.working)

    @cached_property
    def reported(self) -> Floats:
        return self.parameters.shifts.reported(self.natural)

    def flat_parameters(self) -> Mask:
        if not self.flat.size:
            return np.zeros(len(self.working), dtype=bool)
        jacobian = self.parameters.working_jacobian(self.u)
        along_flat = np.linalg.norm(jacobian @ self.flat, axis=1)
        return along_flat > _INVOLVED * row_norms(jacobian)


def diagnose(end: EndPoint, may_be_separated: bool) -> list[Finding]:
    diagnosis = _Diagnosis(end)
    found = diagnosis.separation() if may_be_separated else []
    found += diagnosis.vanished_variances()
    found += diagnosis.simpler_families()
    for structure in end.structures:
        found += diagnosis.singular_correlations(structure)
    found += diagnosis.not_identified()
    flagged = {name for finding in found for name in finding.flagged}
    return found + diagnosis.very_strong_correlations(flagged)


class _Diagnosis:
    def __init__(self, end: EndPoint) -> None:
        self.end, self.system, self.layout = end, end.system, end.system.layout
        self.free, self.unexplained = ~end.parameters.space.fixed, end.flat_parameters()

    def _explain(self, mask: Mask) -> tuple[str, ...]:
        self.unexplained &= ~mask
        return self._names(mask)

    def _names(self, mask: Mask) -> tuple[str, ...]:
        return tuple(self.layout.names[position] for position in np.flatnonzero(mask))

    def _mask(self, positions: Integers) -> Mask:
        mask = np.zeros(len(self.layout), dtype=bool)
        mask[positions] = True
        return mask

    def separation(self) -> list[Finding]:
        cases = {}
        for k, component in enumerate(self.system.components):
            positions, rows = separated(self.system, self.end.sample, k, self.free)
            if len(positions):
                cases[component.name] = self._separation_in(k, self._mask(positions), rows)
        if len(cases) <= _MOST_SEPARATE_WARNINGS:
            return list(cases.values())
        flagged = tuple(name for finding in cases.values() for name in finding.flagged)
        message = (
            f"In {len(cases)} equations, {listing(cases)}, the outcome is predicted perfectly on "
            "some rows (separation). The summary marks the coefficients concerned. "
            f"{_SEPARATION_ADVICE}"
        )
        return [Finding(SeparationWarning, message, flagged, "separated")]

    def _separation_in(self, k: int, diverging: Mask, rows: Integers) -> Finding:
        component = self.system.components[k]
        owners = [component.name, *(self.system.predictors[j].name for j in component.dimensions)]
        slopes = diverging & self.layout.of_kind("slope")
        culprits = self._names(slopes if slopes.any() else diverging)
        count = "one row" if len(rows) == 1 else f"{len(rows):,} rows"
        message = (
            f"In equation {component.name!r}, the outcome is predicted perfectly on {count} "
            f"by the columns of {listing(culprits)} (separation). {_SEPARATION_ADVICE}"
            f"{self._base_level_advice(k, np.flatnonzero(slopes), rows)}"
        )
        flagged = self._explain(slopes | (np.isin(self.layout.owners, owners) & self.unexplained))
        return Finding(SeparationWarning, message, flagged, "separated")

    def _base_level_advice(self, k: int, slopes: Integers, rows: Integers) -> str:
        """A base level has no column to blame: when it separates, all the other levels diverge."""
        if len(slopes) < 2:
            return ""
        count = at_base_level(self.system, self.end.sample, k, slopes, rows).sum()
        if not count:
            return ""
        return (
            f" The columns are all zero on {count:,} of those rows. If that is the base level of "
            "a category, choose a base in which the outcome varies, and the other such levels get "
            "their estimates."
        )

    def vanished_variances(self) -> Iterator[Finding]:
        fallen = self.end.working < self.end.parameters.space.origin - _VANISHED
        vanished = self.unexplained & self.layout.of_kind(*DEVIATIONS) & fallen
        vanished = (vanished | self.end.sigma_at_floor) & self.free
        for structure in self.system.covariances:
            for member, position in zip(structure.free_sds, structure.sd_parameters(), strict=True):
                if vanished[position]:
                    correlations = structure.correlation_parameters([member], slice(None))
                    flagged = self._explain(self._mask(np.append(correlations, position)))
                    message = self._no_variance(position, structure.names[member])
                    yield Finding(BoundaryWarning, message, flagged, "boundary")

    def _no_variance(self, position: int, name: str) -> str:
        shifts = self.end.parameters.shifts.items
        if any(isinstance(shift, SlopeShift) and position in shift.changed for shift in shifts):
            return (
                f"The random effects' covariance is at a boundary: {name!r} has no variance at the "
                "means of the random slopes' columns. Centre them, and remove that effect."
            )
        advice = "Look for a regressor that determines the outcome"
        return (
            f"{self.layout.names[position]!r} is at its boundary of zero: the data leave no "
            f"variance for {name!r}. "
            f"{'Remove the random effect' if self.layout.kinds[position] == 'sd' else advice}."
        )

    def simpler_families(self) -> Iterator[Finding]:
        """A family's parameter that has run to where the family is another."""
        for component in self.system.components:
            reached = component.family.boundaries(self.end.natural[component.parameters])
            for place, text in reached.items():
                if self.free[position := component.parameters[place]]:
                    flagged = self._explain(self._mask(position))
                    yield Finding(BoundaryWarning, f"{flagged[0]!r} {text}", flagged, "boundary")

    def singular_correlations(self, structure: CovarianceStructure) -> Iterator[Finding]:
        """One finding for a matrix, however many of its correlations are concerned."""
        end, singular = self.end, np.zeros(len(self.layout), dtype=bool)
        involved = np.zeros(len(structure.names), dtype=bool)
        for margins in structure.margins(end.natural, end.at_boundary):
            members = np.abs(margins.vectors).max(axis=1) > _IN_COMBINATION
            held = self._mask(structure.held_by_boundary(members)) & self.free
            singular, involved = singular | held, involved | (members & held.any())
        correlations = self._mask(structure.correlation_positions)
        correlations &= self.layout.of_kind(*CORRELATIONS)
        plateau = correlations & self.unexplained & (np.abs(end.natural) > _ON_A_PLATEAU)
        if not (singular | plateau).any():
            return
        at_one = correlations & (singular | plateau) & (np.abs(end.reported) > _READS_AS_ONE)
        sentences = list(self._at_one(structure, at_one))
        if (singular & ~at_one).any():
            sentences.append(structure.describe_boundary(involved))
        sentences += self._on_plateau(plateau & ~singular & ~at_one)
        message = " ".join([*sentences, self._boundary_advice(structure)])
        yield Finding(BoundaryWarning, message, self._explain(singular | plateau), "boundary")

    def _at_one(self, structure: CovarianceStructure, at_one: Mask) -> Iterator[str]:
        positions = np.flatnonzero(at_one)
        if len(positions) > 1:
            yield f"The correlations {listing(self._names(at_one))} are at a boundary, -1 or 1."
        elif len(positions):
            name, sign = self.layout.names[positions[0]], np.sign(self.end.reported[positions[0]])
            pair = _pair(structure, positions[0])
            yield f"The correlation {name!r} of {pair} is at its boundary of {int(sign)}."

    def _on_plateau(self, plateau: Mask) -> Iterator[str]:
        if plateau.any():
            values = listing(self.end.reported[plateau].round(2).tolist())
            yield (
                f"The likelihood is flat in {listing(self._names(plateau))} from {values} to the "
                "boundary, so the data give only the sign."
            )

    def _boundary_advice(self, structure: CovarianceStructure) -> str:
        advice = "Other standard errors take that as given. "
        if structure.names is not self.system.errors.names:
            return advice + "Use fewer random effects, or random_covariance='independent'."
        advice += "Look for outcomes that determine each other or an empty cell"
        if not (self.end.penalty_would_help and structure.on_atanh_scale):
            return advice + "."
        return advice + ", set correlation_alpha=1, or fix a correlation through constraints."

    def not_identified(self) -> Iterator[Finding]:
        if self.unexplained.any():
            names = self._explain(self.unexplained.copy())
            message = (
                "The Hessian is singular: the likelihood is flat, or not concave, in "
                f"{listing(names, 12)}. The data do not identify these parameters, so they have "
                "no standard errors. Add an instrument, an exclusion or a constraint, or "
                "simplify their equations."
            )
            yield Finding(IdentificationWarning, message, names, "not identified")

    def very_strong_correlations(self, flagged: set[str]) -> list[Finding]:
        natural = self.end.natural
        strong = self.layout.of_kind("rho") & self.free & (np.abs(natural) > _VERY_STRONG)
        positions = [
            p for p in np.flatnonzero(strong).tolist() if self.layout.names[p] not in flagged
        ]
        sentences = [
            f"The correlation {self.layout.names[p]!r} of {_pair(self.system.errors, p)} is "
            f"{natural[p]:.4f}, very near its boundary."
            for p in positions
        ]
        advice = "That often means errors that are not normal: if an outcome is skewed, try its "
        message = " ".join([*sentences, advice + "logarithm."])
        return [Finding(BoundaryWarning, message)] if positions else []


def _pair(structure: CovarianceStructure, position: int) -> str:
    """The names of the two variables whose correlation is the parameter at `position`."""
    pairs = structure.pairs.T.tolist()
    pair = next((pair for pair in pairs if structure.rho_parameter(*pair) == position), None)
    return (
        "several variables"
        if pair is None
        else " and ".join(repr(structure.names[k]) for k in pair)
    )
