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
from skcmp._data.design import Design
from skcmp._data.table import Table
from skcmp._model.layout import Covariance
from skcmp._model.patterns import split_by_pattern
from skcmp._model.specification import reachable
from skcmp._model.system import System
from skcmp._prediction.cell import Cell
from skcmp.normal._rule import Rule


class Model(NamedTuple):
    """A system with natural parameter values, and how its predictions are to be made."""

    system: System
    natural: Floats
    missing: str
    rule: Rule


class Pool(NamedTuple):
    """Categories over which designs are averaged, where the table lacks their columns."""

    table: Table
    weights: Floats


@dataclass
class Trace:
    """What an evaluation read, so that it can be differentiated by just those things.

    `designs` and `indices` are by key, on all rows; `units` are the latent variables' typical sds;
    `positions` are parameters that were read directly; `plans` keep simulation smooth.
    """

    designs: dict[Any, tuple[int, Floats]] = field(default_factory=dict)
    indices: dict[Any, Floats] = field(default_factory=dict)
    units: dict[int, float] = field(default_factory=dict)
    positions: set[int] = field(default_factory=set)
    plans: dict[Any, Floats | None] = field(default_factory=dict)


class Coordinates(NamedTuple):
    """``transform @ y*`` in one world; `transform` is (coordinates, all latent variables)."""

    observed_world: bool
    transform: Floats


class Scene:
    def __init__(
        self, model: Model, table: Table, observed: Table | None = None, pool: Pool | None = None
    ) -> None:
        self.model, self.system, self.natural, self.pool = model, model.system, model.natural, pool
        self.tables = (table, table if observed is None else observed)
        self.n_rows, self.moved = table.n_rows, observed is not None
        self.unknown = np.zeros(table.n_rows, dtype=bool)
        self.trace, self.n_boxes = Trace(), 0
        self._shift: tuple[Any, float] = (None, 0.0)

    def perturbed(
        self, natural: Floats | None = None, shift: tuple[Any, float] = (None, 0.0)
    ) -> Scene:
        """The same scene with one recorded index shifted, or with other parameters; recorded
        indices keep their values."""
        other = copy.copy(self)
        other.natural, other._shift, other.n_boxes = (
            self.natural if natural is None else natural,
            shift,
            0,
        )
        return other

    def read(self, positions: Integers) -> Floats:
        """Parameters by position; -1 gives 0."""
        self.trace.positions.update(positions[positions >= 0].tolist())
        return np.append(self.natural, 0.0)[positions]

    def complete(self, cell: Cell, observed_world: bool, columns: Sequence[str], user: str) -> Cell:
        """The cell without the rows on which one of these columns is missing."""
        table = cell.tables[observed_world]
        for column in columns:
            table.require(column, user)
        return cell.select(~self._mark(cell, table, columns, user)) if columns else cell

    def _mark(self, cell: Cell, table: Table, columns: Sequence[str], user: str) -> Mask:
        for column in columns if self.model.missing == "raise" else ():
            if count := len(np.unique(cell.positions[table[column].missing])):
                raise ValueError(
                    f"{user} needs the column {column!r}, which is missing (NaN) on {count:,} "
                    "rows. Fill it in, or set missing='drop' to get NaN for those rows."
                )
        gaps = table.incomplete(columns)
        self.unknown[cell.positions[gaps]] = True
        return gaps

    def _matrix(self, design: Design, table: Table, user: str) -> Floats:
        pooled = [
            c for c in design.columns if self.pool and c in self.pool.table and c not in table
        ]
        for column in set(design.columns) - set(pooled):
            table.require(column, user)
        if self.pool is None or not pooled:
            return design.matrix_with_gaps(table)
        pool, average = self.pool, np.zeros((1 + len(design.terms), table.n_rows))
        for rows in split_by_pattern(
            (pool.table[c].positions(pool.table[c].distinct()) + 1 for c in pooled),
            pool.table.n_rows,
        ):
            columns = [pool.table[column].take(np.full(table.n_rows, rows[0])) for column in pooled]
            average += pool.weights[rows].sum() * design.matrix_with_gaps(table.assign(*columns))
        return average

    def _checked(
        self, values: Floats, design: Design, cell: Cell, world: bool, user: str
    ) -> Floats:
        """Where a design gave no number: raise the reason, or mark the row as unknown."""
        bad = ~np.isfinite(values)
        if not bad.any():
            return values
        part = cell.select(bad)
        columns = [column for column in design.columns if column in part.tables[world]]
        gaps = self._mark(part, part.tables[world], columns, user)
        if not gaps.all():
            design.matrix(part.tables[world].select(~gaps))
        return np.where(bad, 0.0, values)

    def _user(self, dimension: int, world: bool) -> str:
        return f"Equation {self.system.indices[dimension].name!r}" + (
            " (conditioned on; see given)" if world else ""
        )

    def _index(self, dimension: int, world: bool, cell: Cell) -> Floats:
        index, user = self.system.indices[dimension], self._user(dimension, world)
        assigned = [
            cell.assigned[column] for column in index.design.columns if column in cell.assigned
        ]
        constants = [column for column in assigned if column is not None]
        if len(constants) < len(assigned):
            values = self.read(index.positions) @ self._matrix(
                index.design, cell.tables[world], user
            )
        else:
            key = (world and self.moved, dimension, *((c.name, c.values[0]) for c in constants))
            if key not in self.trace.indices:
                table = self.tables[world].assign(
                    *(c.take(np.zeros(self.n_rows, dtype=np.intp)) for c in constants)
                )
                self.trace.designs[key] = dimension, self._matrix(index.design, table, user)
                self.trace.indices[key] = (
                    index.coefficients(self.natural) @ self.trace.designs[key][1]
                )
            values = (
                self.trace.indices[key] if cell.rows is None else self.trace.indices[key][cell.rows]
            )
            values = values + self._shift[1] if key == self._shift[0] else values
        values = self._checked(values, index.design, cell, world, user)
        equation = self.system.specifications[index.owner].equation
        columns = [column for column in (equation.offset, equation.exposure) if column is not None]
        if not columns:
            return values
        self.complete(cell, world, columns, user)
        offset = self.system.components[index.owner].offset(cell.tables[world])
        assert offset is not None
        return values + np.nan_to_num(offset)

    def _links(self, dimension: int, solved: dict[str, int]) -> dict[int, list[int]]:
        """The positions of the coefficients on other latent variables, by variable."""
        index = self.system.indices[dimension]
        links = {source: [position] for source, position in index.links.items()}
        for column, source in solved.items():
            if (term := index.design.plain_term(column)) is not None:
                links.setdefault(source, []).append(int(index.slopes[term]))
        return links

    def reduced(
        self, coordinates: Sequence[Coordinates], solved: dict[str, int]
    ) -> list[tuple[bool, Floats, list[int]]]:
        """Each set of coordinates as a map of the structural equations, and those it needs."""
        size = len(self.system.indices)
        needed = [
            sorted(
                reachable(
                    np.flatnonzero(own.transform.any(axis=0)).tolist(),
                    lambda j: self._links(j, solved),
                )
            )
            for own in coordinates
        ]
        structure = np.eye(size)
        for j in set().union(*needed):
            for source, positions in self._links(j, solved).items():
                structure[j, source] -= self.read(np.array(positions)).sum()
        solve = np.linalg.inv(structure) if np.count_nonzero(structure) > size else structure
        return [
            (own.observed_world, own.transform @ solve, used)
            for own, used in zip(coordinates, needed, strict=True)
        ]

    def means(self, cell: Cell, reduced: list[tuple[bool, Floats, list[int]]]) -> Floats:
        """Shape (coordinates, the cell's rows)."""
        wanted = {(j, world) for world, _, used in reduced for j in used}
        index = {(j, world): self._index(j, world, cell) for j, world in sorted(wanted)}
        rows = [
            sum((row[j] * index[j, world] for j in used), np.zeros(len(cell)))
            for world, transform, used in reduced
            for row in transform
        ]
        return np.array(rows)

    def by_variant(
        self, cell: Cell, reduced: list[tuple[bool, Floats, list[int]]]
    ) -> Iterator[tuple[Cell, dict[int, int]]]:
        """The cell's rows in parts, each with one error for every latent variable needed."""
        system = self.system
        worlds = {
            j: world for world, _, used in sorted(reduced, key=lambda own: own[0]) for j in used
        }
        varied = {j: system.components[system.indices[j].owner].variants for j in worlds}
        varied = {j: variants for j, variants in varied.items() if variants.levels}
        for j, variants in varied.items():
            cell = self.complete(cell, worlds[j], list(variants.levels), self._user(j, worlds[j]))
        codes = {j: variants.of(cell.tables[worlds[j]]) for j, variants in varied.items()}
        for places in split_by_pattern(codes.values(), len(cell)):
            errors = {
                j: system.first_error[j] + (codes[j][places[0]] if j in codes else 0)
                for j in sorted(worlds)
            }
            yield (cell if len(places) == len(cell) else cell.take(places)), errors

    def covariance(
        self, cell: Cell, reduced: list[tuple[bool, Floats, list[int]]], errors: dict[int, int]
    ) -> Floats:
        """Shape (coordinates, coordinates), with the cell's rows in front if it differs by row."""
        dimensions, system = list(errors), self.system
        blocks = [self._block(system.errors, np.array(list(errors.values())))]
        effects = []
        for level in system.levels:
            members = [a for a, effect in enumerate(level.effects) if effect.dimension in errors]
            blocks.append(self._block(level.covariance, np.array(members, dtype=np.intp)))
            effects += [level.effects[a] for a in members]
        loadings = []
        for world, transform, used in reduced:
            factors = [self.scale(j, world, cell) if j in used else 1.0 for j in dimensions]
            for j, factor, sd in zip(
                dimensions, factors, np.sqrt(np.diag(blocks[0])), strict=False
            ):
                if j in used:
                    self.trace.units.setdefault(j, float(np.mean(factor) * (sd or 1.0)))
            factors += [
                self.regressor(e.design, e.row, e.dimension, world, cell)
                if e.dimension in used
                else 1.0
                for e in effects
            ]
            columns = transform[:, [*dimensions, *(effect.dimension for effect in effects)]]
            loadings.append(
                columns * np.stack(np.broadcast_arrays(*factors), axis=-1)[..., None, :]
            )
        if any(own.ndim == 3 for own in loadings):
            loadings = [np.broadcast_to(own, (len(cell), *own.shape[-2:])) for own in loadings]
        loading = np.concatenate(loadings, axis=-2)
        return loading @ (block_diag(*blocks) if effects else blocks[0]) @ loading.swapaxes(-1, -2)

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

    def scale(self, dimension: int, world: bool, cell: Cell) -> Floats | float:
        """What multiplies a latent variable's error on each row."""
        component = self.system.components[self.system.indices[dimension].owner]
        if component.scale is None:
            return 1.0
        user = self._user(dimension, world)
        values = (
            self.read(component.scale_positions)
            @ self._matrix(component.scale, cell.tables[world], user)[1:]
        )
        return np.exp(self._checked(values, component.scale, cell, world, user))

    def regressor(
        self, design: Design, row: int, dimension: int, world: bool, cell: Cell
    ) -> Floats | float:
        """What multiplies a random effect on each row."""
        if row == 0:
            return 1.0
        user = self._user(dimension, world)
        return self._checked(
            self._matrix(design, cell.tables[world], user)[row], design, cell, world, user
        )
