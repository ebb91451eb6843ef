"""A sample fitted in a style, and what it takes to read the fit's answers in tidy units."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from sklearn.base import clone

import skcmp
from properties.writing import write_columns, write_estimator


def repeated(rows):
    """Each row `count` times. A repeat of a group is another group."""
    rows = rows.loc[rows.index.repeat(rows["count"])]
    copy = rows.groupby(level=0).cumcount().to_numpy()
    return rows.assign(count=1, group=2 * rows["group"] + copy).reset_index(drop=True)


class Fit:
    def __init__(self, sample, style, estimator=None):
        self.sample, self.system, self.style = sample, sample.system, style
        rows, weights = self.weighted(sample.data)
        if "row order" in style.changes:
            rows = rows.sample(frac=1, random_state=0)
        columns = dict(sample.design)
        if weights is not None and not self.system.effects:
            columns["sample_weight"] = "count"
        self.X, self.y = self.write(rows)
        self.keywords = {keyword: rows[names] for keyword, names in columns.items()}
        if "names" in style.changes:
            self._name_columns(rows, columns)

        if estimator is None:
            estimator = write_estimator(self.system, style)
            estimator.set_params(small_sample=bool(sample.design))
        with warnings.catch_warnings(record=True) as self.warnings:
            warnings.simplefilter("always")
            self.model = estimator.fit(self.X, self.y, **self.keywords)

    def _name_columns(self, rows, columns):
        """Put the outcomes, weights and design in X, and pass their names."""
        self.X = self.X.join([self.y, rows[list(np.hstack([[], *columns.values()]))]])
        self.y = list(self.y) if self.y.shape[1] > 1 else self.y.columns[0]
        self.keywords = columns

    def reload(self):
        with tempfile.TemporaryDirectory() as folder:
            self.model.save(Path(folder, "fit.json"))
            self.model = skcmp.load(Path(folder, "fit.json"))

    def at(self, params):
        """The same model with other parameters, and no standard errors."""
        options = {"start": params, "max_iter": 0, "cov_type": None, "small_sample": False}
        return Fit(self.sample, self.style, clone(self.model).set_params(**options))

    def weighted(self, rows):
        """Rows and their weights, or repeated rows and None."""
        if "weights" in self.style.changes:
            return rows, rows["count"].to_numpy()
        return (repeated(rows) if rows["count"].max() > 1 else rows), None

    def write(self, rows):
        return write_columns(self.system, rows, self.style)

    def units(self, name):
        return self.style.units_of(name)

    def by_label(self, outcome, values):
        """Values with a row for each label, put in the order of the system as it was drawn."""
        return np.asarray(values)[:: -1 if outcome.name in self.style.reversed_outcomes else 1]

    def latent_factor(self, equation):
        """What multiplies an equation's latent variable, or None if no known number does."""
        outcome, is_reversed = equation.outcome, equation.name in self.style.reversed_outcomes
        if outcome.has_units:
            return self.units(equation.name).factor
        if (equation.scaled and self.units("x").origin) or (
            is_reversed and len(equation.dimensions) > 1
        ):
            return None
        return -1.0 if is_reversed else 1.0

    def log_jacobians(self, rows, equations):
        """For each row, by how much the outcomes' units lower its log likelihood."""
        total = np.zeros(len(rows))
        for equation in equations:
            values = rows[equation.name]
            applies = rows[equation.where] == 1 if equation.where else True
            exact = values.map(equation.outcome.is_exact) & applies
            total += exact.to_numpy(float) * np.log(self.units(equation.name).factor)
        return total

    @property
    def regimes_are_interactions(self):
        return bool({"spelling", "named estimator"} & self.style.changes)

    def renames_levels(self, regressor):
        """Whether a category's dummies are not those of the tidy fit."""
        by_estimator = "named estimator" in self.style.changes and regressor.name in self.system
        return by_estimator or regressor.is_reversed(self.style)
