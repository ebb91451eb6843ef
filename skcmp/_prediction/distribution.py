"""The joint normal distribution of latent outcomes on the rows of `X`, at given parameters.

A scene has two worlds: the data as predicted for, which a margin or a treatment may have changed,
and the data as observed. Both share each row's errors and random effects, so a condition on an
observed outcome carries over to a prediction in the changed world.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._data.column import Column
from skcmp._data.design import Design
from skcmp._data.table import Table
from skcmp._model.patterns import split_by_pattern
from skcmp._model.specification import reachable
from skcmp._model.system import Effect, System
from skcmp._parameters.layout import Covariance
from skcmp._prediction.pool import Pool, pooled_matrix
from skcmp._prediction.region import Region
from skcmp.normal._rule import Rule


class Model(NamedTuple):
    """A system with natural parameter values, and how its predictions are to be made."""

    system: System
    natural: Floats
    missing: str
    rule: Rule


@dataclass
class Tape:
    """What an evaluation read, so that it can be differentiated by just those things.

    `designs` and `indices` are by key, on all rows; `units` are the latent variables' typical sds;
    `positions` are parameters that were read directly; `plans` keep simulation smooth.
    """

    designs: dict[Any, tuple[int, Floats]] = field(default_factory=dict)
    indices: dict[Any, Floats] = field(default_factory=dict)
    units: dict[int, float] = field(default_factory=dict)
    positions: set[int] = field(default_factory=set)
    plans: dict[Any, Floats | None] = field(default_factory=dict)

    def unit(self, dimension: int) -> float:
        """A size for steps in an index. If its error was not read, the prediction is linear in it,
        and a step as large as the index loses the fewest digits."""
        if dimension in self.units:
            return self.units[dimension]
        own = (self.indices[key] for key, (j, _) in self.designs.items() if j == dimension)
        largest = (np.abs(index[np.isfinite(index)]).max(initial=0) for index in own)
        return 1e5 * float(max(largest, default=0.0)) or 1.0


class Coordinates(NamedTuple):
    """``transform @ y*`` in one world; `transform` is (coordinates, all latent variables)."""

    factual: bool
    transform: Floats


class Reduced(NamedTuple):
    """Coordinates as a map of the structural equations, of which it needs those in `used`."""

    factual: bool
    transform: Floats
    used: list[int]


class LatentDistribution:
    """`tables` are the data as predicted for and as observed. `pool` holds categories that are at
    their means, and `unknown` marks the rows found to lack a value that is needed."""

    def __init__(
        self, model: Model, table: Table, observed: Table | None = None, pool: Pool | None = None
    ) -> None:
        self.model, self.system, self.natural = model, model.system, model.natural
        self.tables = (table, table if observed is None else observed)
        self.pool = pool or {}
        self.n_rows, self.moved = table.n_rows, observed is not None
        self.unknown = np.zeros(table.n_rows, dtype=bool)
        self.tape, self.n_boxes = Tape(), 0
        self._shift: tuple[Any, float] = (None, 0.0)
        self._nudges: dict[int, float] = {}

    def moving(self, *columns: Column) -> LatentDistribution:
        """A new scene with these columns in the changed world; unknown rows stay unknown."""
        other = LatentDistribution(
            self.model, self.tables[0].assign(*columns), self.tables[1], self.pool
        )
        other.unknown |= self.unknown
        return other

    def nudging(self, dimension: int, step: float) -> LatentDistribution:
        """A new scene in whose changed world one index is greater by `step`. This scene must have
        both worlds, and lends it the indices that it has computed."""
        other = self.moving()
        other._nudges = {dimension: step}
        other.tape = Tape(dict(self.tape.designs), dict(self.tape.indices))
        return other

    def perturbed(
        self, natural: Floats | None = None, shift: tuple[Any, float] = (None, 0.0)
    ) -> LatentDistribution:
        """The same scene with one recorded index shifted, or with other parameters; recorded
        indices keep their values."""
        other = copy.copy(self)
        other.natural = self.natural if natural is None else natural
        other._shift, other.n_boxes = shift, 0
        return other

    def read(self, positions: Integers) -> Floats:
        """Parameters by position; -1 gives 0."""
        self.tape.positions.update(positions[positions >= 0].tolist())
        return np.append(self.natural, 0.0)[positions]

    def complete(self, region: Region, factual: bool, columns: Sequence[str], user: str) -> Region:
        """The cell without the rows on which one of these columns is missing."""
        table = region.tables[factual]
        for column in columns:
            table.require(column, user)
        return region.select(~self._mark(region, table, columns, user)) if columns else region

    def lack(self, rows: Integers, name: str, user: str) -> None:
        """Mark rows as unknown for want of a value, or refuse them."""
        if len(rows) and self.model.missing == "raise":
            raise ValueError(
                f"{user} needs the column {name!r}, which is missing (NaN) on "
                f"{len(np.unique(rows)):,} rows. Fill it in, or set missing='drop' to get NaN for "
                "those rows."
            )
        self.unknown[rows] = True

    def _mark(self, region: Region, table: Table, columns: Sequence[str], user: str) -> Mask:
        for column in columns:
            self.lack(region.positions[table[column].missing], column, user)
        return table.incomplete(columns)

    def matrix(self, design: Design, table: Table, user: str) -> Floats:
        """Shape (1 + terms, rows), with NaN where a row has no value."""
        pool = {c: self.pool[c] for c in design.columns if c in self.pool and c not in table}
        for column in design.columns:
            if column not in pool:
                table.require(column, user)
        return pooled_matrix(design, table, pool) if pool else design.matrix_with_gaps(table)

    def _checked(
        self, values: Floats, design: Design, region: Region, factual: bool, user: str
    ) -> Floats:
        """Where a design gave no number: raise the reason, or mark the row as unknown."""
        bad = ~np.isfinite(values)
        if not bad.any():
            return values
        part = region.select(bad)
        columns = [column for column in design.columns if column in part.tables[factual]]
        gaps = self._mark(part, part.tables[factual], columns, user)
        if not gaps.all():
            design.matrix(part.tables[factual].select(~gaps))
        return np.where(bad, 0.0, values)

    def _user(self, dimension: int, factual: bool) -> str:
        role = " (conditioned on; see given)" if factual else ""
        return f"Equation {self.system.predictors[dimension].name!r}{role}"

    def _index(self, dimension: int, factual: bool, region: Region) -> Floats:
        """A structural equation's index on the cell's rows, with its offset."""
        index, user = self.system.predictors[dimension], self._user(dimension, factual)
        assigned = [region.assigned[c] for c in index.design.columns if c in region.assigned]
        constants = [column for column in assigned if column is not None]
        if len(constants) < len(assigned):
            values = self.read(index.positions) @ self.matrix(
                index.design, region.tables[factual], user
            )
        else:
            values = self._recorded_index(dimension, factual, constants)
            values = values if region.rows is None else values[region.rows]
        values = self._checked(values, index.design, region, factual, user)
        if dimension in self._nudges and not factual:
            values = values + self._nudges[dimension]
        component = self.system.components[index.owner]
        equation = component.specification.equation
        if columns := [c for c in (equation.offset, equation.exposure) if c is not None]:
            self.complete(region, factual, columns, user)
            values = values + np.nan_to_num(np.asarray(component.offset(region.tables[factual])))
        return values

    def _recorded_index(self, dimension: int, factual: bool, constants: list[Column]) -> Floats:
        """The index on all rows, with some columns set to one value each; computed once."""
        key = (factual and self.moved, dimension, *((c.name, str(c.values[0])) for c in constants))
        if key not in self.tape.indices:
            index, first = self.system.predictors[dimension], np.zeros(self.n_rows, dtype=np.intp)
            table = self.tables[factual].assign(*(column.take(first) for column in constants))
            matrix = self.matrix(index.design, table, self._user(dimension, factual))
            self.tape.designs[key] = dimension, matrix
            self.tape.indices[key] = index.coefficients(self.model.natural) @ matrix
        values = self.tape.indices[key]
        return values + self._shift[1] if key == self._shift[0] else values

    def _links(self, dimension: int, solved: dict[str, int]) -> dict[int, list[int]]:
        """The positions of the coefficients on other latent variables, by variable."""
        index = self.system.predictors[dimension]
        structural_coefs = {
            source: [position] for source, position in index.structural_coefs.items()
        }
        for column, source in solved.items():
            if (term := index.design.plain_term(column)) is not None:
                structural_coefs.setdefault(source, []).append(int(index.slopes[term]))
        return structural_coefs

    def reduced(self, coordinates: Sequence[Coordinates], solved: dict[str, int]) -> list[Reduced]:
        """For y* = G y* + index + error, multiply each transform by the inverse of I - G."""
        size = len(self.system.predictors)
        named = [np.flatnonzero(own.transform.any(axis=0)).tolist() for own in coordinates]
        needed = [sorted(reachable(own, lambda j: self._links(j, solved))) for own in named]
        structure = np.eye(size)
        for j in set().union(*needed):
            for source, positions in self._links(j, solved).items():
                structure[j, source] -= self.read(np.array(positions)).sum()
        solve = np.linalg.inv(structure) if np.count_nonzero(structure) > size else structure
        return [
            Reduced(own.factual, own.transform @ solve, used)
            for own, used in zip(coordinates, needed, strict=True)
        ]

    def means(self, region: Region, reduced: list[Reduced]) -> Floats:
        """Shape (coordinates, the cell's rows)."""
        wanted = {(j, factual) for factual, _, used in reduced for j in used}
        index = {(j, factual): self._index(j, factual, region) for j, factual in sorted(wanted)}
        rows = [(factual, row, used) for factual, transform, used in reduced for row in transform]
        means = np.zeros((len(rows), len(region)))
        for mean, (factual, row, used) in zip(means, rows, strict=True):
            for j in used:
                mean += row[j] * index[j, factual]
        return means

    def by_variant(
        self, region: Region, reduced: list[Reduced]
    ) -> Iterator[tuple[Region, dict[int, int]]]:
        """The cell's rows in parts, each with one error for every latent variable needed."""
        system, observed_last = self.system, sorted(reduced, key=lambda own: own.factual)
        worlds = {j: factual for factual, _, used in observed_last for j in used}
        varied = {j: system.components[system.predictors[j].owner].variants for j in worlds}
        varied = {j: variants for j, variants in varied.items() if variants.levels}
        for j, variants in varied.items():
            region = self.complete(
                region, worlds[j], list(variants.levels), self._user(j, worlds[j])
            )
        if not len(region):
            return
        codes = {j: variants.of(region.tables[worlds[j]]) for j, variants in varied.items()}
        for places in split_by_pattern(codes.values(), len(region)):
            variant = {j: own[places[0]] for j, own in codes.items()}
            errors = {j: system.first_error[j] + variant.get(j, 0) for j in sorted(worlds)}
            yield (region if len(places) == len(region) else region.take(places)), errors

    def covariance(self, region: Region, reduced: list[Reduced], errors: dict[int, int]) -> Floats:
        """Shape (coordinates, coordinates), with the cell's rows in front if it differs by row.

        It is L S L', where S is the covariance of the errors and then of the random effects.
        """
        blocks = [self._block(self.system.errors, np.array(list(errors.values())))]
        sds = dict(zip(errors, np.sqrt(np.diag(blocks[0])), strict=True))
        effects = []
        for level in self.system.levels:
            members = [a for a, effect in enumerate(level.effects) if effect.dimension in errors]
            blocks.append(self._block(level.covariance, np.array(members, dtype=np.intp)))
            effects += [level.effects[a] for a in members]
        loadings = [self._loading(region, own, sds, effects) for own in reduced]
        if any(own.ndim == 3 for own in loadings):
            loadings = [np.broadcast_to(own, (len(region), *own.shape[-2:])) for own in loadings]
        loading = np.concatenate(loadings, axis=-2)
        return loading @ (block_diag(*blocks) if effects else blocks[0]) @ loading.swapaxes(-1, -2)

    def _loading(
        self, region: Region, reduced: Reduced, sds: dict[int, float], effects: list[Effect]
    ) -> Floats:
        """What multiplies each error, and then each random effect, in these coordinates."""
        factual, transform, used = reduced
        scales = {j: self.scale(j, factual, region) for j in used}
        for j, scale in scales.items():
            self.tape.units.setdefault(j, float(np.mean(scale) * (sds[j] or 1.0)))
        factors = [scales.get(j, 1.0) for j in sds]
        factors += [
            self.regressor(e, factual, region) if e.dimension in used else 1.0 for e in effects
        ]
        columns = transform[:, [*sds, *(effect.dimension for effect in effects)]]
        return columns * np.stack(np.broadcast_arrays(*factors), axis=-1)[..., None, :]

    def _block(self, covariance: Covariance, members: Integers) -> Floats:
        part = np.ix_(members, members)
        self.read(np.append(covariance.sd_positions[members], covariance.rho_positions[part]))
        impossible = (
            len(members) > 2
            and np.linalg.eigvalsh(covariance.correlation(self.natural)[part])[0] <= 0
        )
        if impossible or not covariance.known[part].all():
            unknown = members if impossible else members[~covariance.known[part].all(axis=1)]
            raise ValueError(
                "This prediction needs the joint distribution of "
                f"{listing(covariance.names[k] for k in unknown)}, which share no rows, so their "
                "correlation is not identified. Predict each on its own."
            )
        return covariance.matrix(self.natural)[part]

    def scale(self, dimension: int, factual: bool, region: Region) -> Floats | float:
        """What multiplies a latent variable's error on each row."""
        component = self.system.components[self.system.predictors[dimension].owner]
        if component.scale is None:
            return 1.0
        user = self._user(dimension, factual)
        terms = self.matrix(component.scale, region.tables[factual], user)[1:]
        values = self.read(component.scale_positions) @ terms
        return np.exp(self._checked(values, component.scale, region, factual, user))

    def regressor(self, effect: Effect, factual: bool, region: Region) -> Floats | float:
        """What multiplies a random effect on each row."""
        if effect.row == 0:
            return 1.0
        user = self._user(effect.dimension, factual)
        values = self.matrix(effect.design, region.tables[factual], user)[effect.row]
        return self._checked(values, effect.design, region, factual, user)
