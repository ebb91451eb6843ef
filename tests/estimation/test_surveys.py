"""Survey designs, against R's survey 4.5 and sandwich 3.1.3, and the slips that they invite."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcmp import GeneralCMP, HeckmanSelection, IVTobit
from skcmp._estimation import resampling
from skcmp.equations import Linear, Probit, Tobit
from support import public_data
from support.assertions import naming
from support.samples import selection_sample
from support.surveys import survey_sample

pytestmark = pytest.mark.filterwarnings("error")

DATA = survey_sample().assign(unit=lambda data: 10 * data.stratum + data.psu)
DESIGN = {"clusters": "psu", "strata": "stratum"}
FINITE = {**DESIGN, "population": "population"}


def regression(where=None, **options):
    return GeneralCMP([Linear("y ~ x", where=where)], **{"weight_type": "probability", **options})


def std_errs(model, data=DATA, **design):
    return model.fit(data, sample_weight="weight", **design).bse_.iloc[:2]


def jackknife_weights(data=DATA):
    """A column for each cluster that is left out, and the scales (n - 1) / n."""
    sizes = data.groupby("stratum").psu.transform("nunique")
    columns, scales = {}, []
    for unit, rows in data.groupby("unit"):
        factor = (sizes / (sizes - 1)).where(data.stratum == rows.stratum.iloc[0], 1.0)
        columns[f"jk{unit}"] = data.weight * factor * (data.unit != unit)
        scales.append(1 - 1 / rows.index.map(sizes)[0])
    return pd.DataFrame(columns), np.array(scales)


class TestDomains:
    """The figures are from svyglm(y ~ x, subset(design, inside))."""

    @pytest.mark.parametrize(
        ("design", "expected"),
        [
            (DESIGN, [0.1943387786, 0.1025407007]),
            (FINITE, [0.1449721712, 0.07588151724]),
            ({"strata": "stratum"}, [0.09778865416, 0.1034949133]),
            ({"clusters": "unit"}, [0.2018878927, 0.1080579988]),
        ],
    )
    @pytest.mark.parametrize("way", ["where", "y", "x", "weight"])
    def test_every_way_to_leave_rows_out_keeps_the_design(self, design, expected, way):
        data = DATA.copy()
        if way != "where":
            data[way] = data[way].where(data.inside, 0 if way == "weight" else np.nan)
        model = regression("inside" if way == "where" else None, missing="drop")
        assert_allclose(std_errs(model, data, **design), expected, rtol=1e-5)

    def test_a_stratum_outside_the_domain_needs_no_labels_and_no_second_cluster(self):
        outside = DATA.stratum == 7
        data = DATA.assign(psu=DATA.psu.mask(outside, 0).mask(outside & (DATA.x > 0)))
        fitted = std_errs(regression("inside"), data, **DESIGN)
        assert_allclose(fitted, [0.1943387786, 0.1025407007], rtol=1e-5)

    def test_frequencies_outside_the_domain_count_as_repeated_rows(self):
        data = DATA.assign(weight=1 + DATA.index % 3)
        model = regression("inside", weight_type="frequency")
        repeated = model.fit(data.loc[data.index.repeat(data.weight)], strata="stratum").bse_
        assert_allclose(std_errs(model, data, strata="stratum"), repeated.iloc[:2], rtol=1e-5)


class TestFinitePopulation:
    def test_the_linearised_variance(self):
        assert_allclose(std_errs(regression(), **FINITE), [0.1235117849, 0.04679905985], rtol=1e-5)

    def test_the_jackknife(self):
        """R takes the squares about the full estimate, and not about each stratum's mean."""
        fitted = std_errs(regression(cov_type="jackknife"), **FINITE)
        assert_allclose(fitted, [0.1240085894, 0.04784094766], rtol=3e-3)

    def test_the_bootstrap_shrinks_as_the_formula_does(self, monkeypatch):
        monkeypatch.setattr(resampling, "BOOTSTRAP_REPLICATES", 20)
        data = DATA.assign(population=2 * DATA.groupby("stratum").psu.transform("nunique"))
        model = regression(cov_type="bootstrap")
        ratio = std_errs(model, data, **FINITE) / std_errs(model, data, **DESIGN)
        assert_allclose(ratio, np.sqrt(1 / 2), rtol=0.03)

    def test_a_cluster_that_was_certain_to_be_drawn_adds_nothing(self):
        first = DATA.stratum == 0
        merged = DATA.assign(psu=DATA.psu.mask(first, 0), population=DATA.population.mask(first, 1))
        assert_allclose(std_errs(regression(), merged, **FINITE), std_errs(regression(), **FINITE))

    @pytest.mark.parametrize(
        ("population", "words"),
        [
            (0 * DATA.x + 0.1, "share"),
            (100 + DATA.psu, "same on all rows"),
            (DATA.population.mask(DATA.x > 2), "missing"),
            (DATA.groupby("stratum").psu.transform("nunique"), "no sampling error"),
        ],
    )
    def test_refusals(self, population, words):
        with pytest.raises(ValueError, match=naming("population", words)):
            std_errs(regression(), **DESIGN, population=population)

    def test_frequency_weights_are_named_as_the_cause(self):
        with pytest.raises(ValueError, match="weight_type='probability'"):
            std_errs(regression(weight_type="frequency"), population=0 * DATA.x + 5000)


class TestReplicateWeights:
    """The figures are from as.svrepdesign(type = "JKn", mse = TRUE)."""

    REPLICATES, SCALES = jackknife_weights()

    @pytest.mark.parametrize(
        ("where", "expected"),
        [(None, [0.1561144898, 0.06433516615]), ("inside", [0.1967941876, 0.1062438759])],
    )
    def test_the_jackknife_of_a_survey(self, where, expected):
        model = regression(where, replicate_scale=self.SCALES)
        fitted = std_errs(model, replicate_weights=self.REPLICATES)
        assert_allclose(fitted, expected, rtol=1e-3)

    def test_both_steps_are_refitted(self):
        X, y = selection_sample(400)
        weights = np.random.default_rng(0).uniform(0.5, 1.5, (400, 3))
        model = HeckmanSelection(["x"], method="twostep", weight_type="probability")
        full = model.fit(X, y).params_
        gaps = np.array([model.fit(X, y, column).params_ - full for column in weights.T])
        model.set_params(replicate_scale=0.5)
        with pytest.warns(UserWarning, match="3 replicates"):
            model.fit(X, y, replicate_weights=weights)
        assert_allclose(model.bse_, np.sqrt(0.5 * (gaps**2).sum(axis=0)), rtol=0.02)

    def test_under_random_effects_they_weight_the_groups(self):
        data = DATA[DATA.stratum < 3].assign(weight=1.0, stratum=0, psu=DATA.unit)
        replicates, scales = jackknife_weights(data)
        system = [Linear("y ~ x", random={"unit": "1"})]
        model = GeneralCMP(system, replicate_scale=scales).fit(data, replicate_weights=replicates)
        assert_allclose(model.bse_, GeneralCMP(system, cov_type="jackknife").fit(data).bse_, 0.03)

    @pytest.mark.parametrize("scale", [1.0, DATA.weight.mean()], ids=["raw", "normalised"])
    def test_factors_in_place_of_weights_warn(self, scale):
        factors = self.REPLICATES.div(DATA.weight, axis=0)
        model = regression(replicate_scale=self.SCALES)
        with pytest.warns(UserWarning, match="multiply"):
            std_errs(model, DATA.assign(weight=DATA.weight / scale), replicate_weights=factors)

    @pytest.mark.parametrize(
        ("options", "design", "words"),
        [
            ({"replicate_scale": None}, {}, "replicate_scale"),
            ({"replicate_scale": [1, 2]}, {}, "31"),
            ({"replicate_scale": -1}, {}, "positive"),
            ({"cov_type": "bootstrap"}, {}, "cov_type"),
            ({}, {"clusters": "unit"}, "clusters"),
            ({}, {"replicate_weights": None}, "no replicate_weights"),
            ({}, {"replicate_weights": REPLICATES - 1}, "negative"),
        ],
    )
    def test_refusals(self, options, design, words):
        model = regression(**{"replicate_scale": 1, **options})
        with pytest.raises(ValueError, match=words):
            std_errs(model, **{"replicate_weights": self.REPLICATES, **design})


class TestTwoWayClusters:
    def test_a_tobit_on_a_panel(self):
        """From vcovCL(type = "HC0") after survreg."""
        model = GeneralCMP(
            [Tobit("lwage ~ educ + black + hisp + exper + married + union", right=2)]
        ).fit(public_data.load("wagepan"), clusters=["nr", "year"])
        expected = [0.114564089, 0.008428983709, 0.0518029252, 0.03906512702, 0.005616781369]
        assert_allclose(model.bse_, [*expected, 0.02424409413, 0.03128144629, 0.01661665376], 1e-4)
        assert "545 and 8 clusters" in str(model.summary())

    def test_a_two_step_fit_adds_and_subtracts(self):
        X, y = selection_sample(3000)
        first, second = np.arange(3000) % 50, np.arange(3000) // 75
        model = HeckmanSelection(["x"], method="twostep")
        a, b, both, two_way = (
            model.fit(X, y, clusters=labels).bse_ ** 2
            for labels in (first, second, 100 * first + second, np.column_stack([first, second]))
        )
        assert_allclose(two_way, a + b - both, rtol=1e-6)

    def test_a_negative_variance_is_raised_to_zero_at_any_origin(self):
        data, std_errs = DATA.assign(wave=DATA.index % 6), []
        for shift in (0, 2000):
            with pytest.warns(UserWarning, match="negative variance"):
                model = GeneralCMP([Linear("y ~ x + C(wave)")]).fit(
                    data.assign(x=data.x + shift), clusters=["unit", "wave"]
                )
            std_errs.append(model.bse_.iloc[1:])
        assert_allclose(*std_errs, rtol=1e-4)

    @pytest.mark.parametrize(
        ("options", "design"), [({}, {"strata": "stratum"}), ({"cov_type": "jackknife"}, {})]
    )
    def test_refusals(self, options, design):
        with pytest.raises(ValueError, match=r"[Tt]wo-way"):
            std_errs(regression(**options), clusters=["unit", "psu"], **design)


class TestLabels:
    @pytest.mark.parametrize("role", ["psu", "stratum"])
    @pytest.mark.parametrize(("blank", "dtype"), [("", object), (" ", "category"), (".", "string")])
    def test_a_blank_is_refused(self, role, blank, dtype):
        data = DATA.assign(**{role: DATA[role].map("label {}".format).mask(DATA.x > 1, blank)})
        with pytest.raises(ValueError, match=naming(role, "missing")):
            std_errs(regression(), data.astype({role: dtype}), **DESIGN)

    def test_stray_spaces_warn(self):
        names = DATA.unit.map("v{}".format)
        with pytest.warns(UserWarning, match="spaces"):
            std_errs(regression(), clusters=names.mask(DATA.x > 1, names + " "))

    def test_value_labels_on_some_codes_change_nothing(self):
        labelled = DATA.stratum.astype("category").cat.rename_categories({0: "North", 3: "East"})
        fitted = std_errs(regression(), clusters="psu", strata=labelled.cat.add_categories("none"))
        assert_allclose(fitted, [0.1556164965, 0.06322795973], rtol=1e-5)

    @pytest.mark.parametrize("cov_type", ["auto", "jackknife"])
    def test_clusters_that_lack_their_strata_are_too_few(self, cov_type):
        with pytest.warns(UserWarning, match=naming("5 clusters", "strata")):
            std_errs(regression(cov_type=cov_type), clusters="psu")

    def test_fewer_clusters_than_parameters(self):
        with pytest.warns(UserWarning, match=naming("8 clusters", "singular")):
            GeneralCMP([Linear("y ~ bs(x, df=8)")]).fit(DATA, clusters="stratum")


class TestWholeNumberWeights:
    BINARY = DATA.assign(b=DATA.y > 1, high=DATA.x > 0)

    @pytest.mark.parametrize("equation", [Linear("y ~ x"), Linear("y ~ high"), Probit("b ~ high")])
    def test_a_survey_warns(self, equation):
        with pytest.warns(UserWarning, match="weight_type='probability'"):
            GeneralCMP([equation]).fit(self.BINARY, sample_weight="weight")

    def test_so_do_a_two_step_fit_and_the_weights_of_groups(self):
        data = DATA.assign(w=DATA.x + DATA.y, of_unit=500 + DATA.unit, hours=DATA.psu)
        with pytest.warns(UserWarning, match="identical"):
            IVTobit(["w"], ["x"], method="twostep").fit(data[["w", "x"]], data.hours, data.weight)
        model = GeneralCMP(
            [Linear("y ~ x", random={"unit": "1"})], level_weights={"unit": "of_unit"}
        )
        with pytest.warns(UserWarning, match="identical"):
            model.fit(data)

    @pytest.mark.parametrize("formula", ["b ~ high + C(stratum)", "b ~ high", "b ~ 1"])
    def test_a_table_of_counts_does_not(self, formula):
        cells = pd.MultiIndex.from_product(
            [[0, 1], [0, 1], range(8)], names=["b", "high", "stratum"]
        )
        counts = np.random.default_rng(0).integers(200, 900, len(cells))
        GeneralCMP([Probit(formula)]).fit(cells.to_frame(index=False), sample_weight=counts)

    def test_small_counts_and_clustered_fits_do_not(self):
        GeneralCMP([Linear("y ~ x")]).fit(DATA, sample_weight=1 + DATA.index % 40)
        clustered = std_errs(regression(weight_type="frequency"), **DESIGN)
        assert_allclose(clustered, [0.1556164965, 0.06322795973], rtol=1e-5)
