"""Each covariance structure alone, against closed forms and numerical derivatives."""

from types import SimpleNamespace

import numpy as np
import pytest

from skcmp._parameters.covariance import Members
from skcmp._parameters.layout import Layout
from skcmp._parameters.structures import structures
from support.derivatives import hessian, jacobian

BUILT_IN = ["unstructured", "exchangeable", "independent", "factor"]
FLOOR = 1e-3


def declare(keyword, equation=(0, 1, 2, 3, 4), meet=None, blocks=None):
    """Five errors, of which the second and the fourth have a free sd."""
    size, layout = len(equation), Layout()
    layout.add(["first.x"], "slope")
    every = np.ones((size, size), dtype=bool)
    members = Members(
        names=list("abcde"),
        sds=[1.0, None, 1.0, None, 2.0],
        equation=np.array(equation),
        allowed=every,
        meet=every if meet is None else meet,
        exclusive=~every,
        blocks=blocks or [np.arange(size)],
        comparable=every[0],
        options=SimpleNamespace(n_factors=2),
    )
    return structures()[keyword].declare(members, layout), layout


@pytest.fixture(params=BUILT_IN)
def case(request):
    """A structure, its layout, and working values."""
    equation = (0, 0, 0, 1, 1) if request.param == "independent" else (0, 1, 2, 3, 4)
    structure, layout = declare(request.param, equation)
    return structure, layout, np.random.default_rng(0).uniform(-0.3, 0.4, len(layout))


def test_unstructured_has_each_entry_under_its_name():
    structure, layout = declare("unstructured")
    natural = np.random.default_rng(0).uniform(0.1, 0.3, len(layout))
    value = dict(zip(layout.names, natural, strict=True))
    matrix = structure.matrix(natural)
    assert matrix[1, 3] == pytest.approx(value["sigma.b"] * value["sigma.d"] * value["rho.b.d"])
    assert matrix[4, 0] == pytest.approx(2 * value["rho.a.e"])
    assert layout.names[structure.rho_parameter(4, 2)] == "rho.c.e"
    assert (structure.sd_parameter(0), layout.names[structure.sd_parameter(3)]) == (None, "sigma.d")


def test_independent_keeps_only_the_pairs_within_an_equation():
    _, layout = declare("independent", (0, 1, 1, 2, 3))
    assert layout.names[1:] == ["sigma.b", "sigma.d", "rho.b.c"]


def test_exchangeable_leaves_one_sd_and_one_correlation_free():
    structure, layout = declare("exchangeable")
    assert len(layout) - 1 - len(structure.ties) == 2
    assert all(layout.kinds[a] == layout.kinds[b] for a, b in structure.ties)


def test_the_pull_back_is_the_derivative(case):
    structure, _, working = case

    def correlations(values):
        return structure.correlations(structure.from_working(values)[1])

    values = working[structure.positions]
    by_pair = np.random.default_rng(1).standard_normal((structure.pairs.shape[1], 3))
    expected = jacobian(correlations, values)[:, len(structure.free_sds) :].T @ by_pair
    found = structure.pull_back_to_working(structure.from_working(values)[1], by_pair)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_marginal_is_the_submatrix_and_reads_only_its_parameters(case):
    structure, layout, working = case
    members, natural = np.array([0, 2, 3]), layout.natural(working)
    marginal, hidden = structure.marginal(members), np.full(len(layout), np.nan)
    hidden[marginal.positions] = natural[marginal.positions]
    expected = structure.matrix(natural)[np.ix_(members, members)]
    np.testing.assert_allclose(marginal.matrix(hidden), expected)


def test_the_parameters_between_two_sets_are_those_that_move_their_correlations(case):
    structure, layout, working = case
    slopes = jacobian(lambda near: structure.correlation(layout.natural(near)), working)
    moving = np.flatnonzero(np.abs(slopes[np.ix_([0, 3], [2])]).sum(axis=(0, 1)))
    np.testing.assert_array_equal(structure.correlation_parameters([0, 3], [2]), moving)


def test_a_start_reproduces_correlations_that_the_structure_can_have(case):
    structure, layout, working = case
    wanted = structure.correlations(layout.natural(working)[structure.correlation_positions])
    working[structure.correlation_positions] = structure.start(wanted)
    found = structure.correlations(layout.natural(working)[structure.correlation_positions])
    np.testing.assert_allclose(found, wanted, atol=0.02)


def test_the_margins_slopes_are_their_derivatives(case):
    structure, layout, working = case

    def margins(near):
        return next(structure.margins(layout.natural(near), np.inf))

    found = structure.margin_slopes(layout.natural(working), margins(working))
    expected = jacobian(lambda near: margins(near).values, working)
    np.testing.assert_allclose(found.T, expected[:, structure.correlation_positions], atol=1e-7)


def test_the_log_determinant_and_its_slopes(case):
    structure, layout, working = case

    def direct(near):
        return np.linalg.slogdet(structure.correlation(layout.natural(near)))[1]

    value, slopes = structure.log_determinant(
        structure.from_working(working[structure.positions])[1]
    )
    assert value == pytest.approx(direct(working))
    expected = jacobian(direct, working)[structure.correlation_positions]
    np.testing.assert_allclose(slopes, expected, atol=1e-7)


def test_the_margin_of_equal_correlations_has_its_closed_form():
    structure, layout = declare("unstructured")
    natural = np.full(len(layout), -0.24)
    (margins,) = structure.margins(natural, 0.05)
    np.testing.assert_allclose(margins.values, [1 - 4 * 0.24])
    assert not list(structure.margins(natural, 0.03))


def test_errors_that_never_meet_are_independent_given_the_rest():
    meet = np.ones((5, 5), dtype=bool)
    meet[3, 4] = meet[4, 3] = False
    structure, layout = declare("unstructured", meet=meet, blocks=[[0, 1, 2, 3], [0, 1, 2, 4]])
    natural = np.random.default_rng(0).uniform(0.1, 0.4, len(layout))
    completed = structure.completed_correlation(natural)
    np.testing.assert_allclose(completed[meet], structure.correlation(natural)[meet], atol=1e-8)
    assert np.linalg.inv(completed)[3, 4] == pytest.approx(0, abs=1e-8)
    assert structure.patches(natural, FLOOR) == []


class TestPatches:
    @pytest.fixture
    def patch(self, case):
        structure, layout, working = case
        return structure.patches(layout.natural(working), FLOOR)[0]

    def test_derivatives(self, patch):
        u, gradient = np.random.default_rng(2).standard_normal((2, len(patch.positions)))
        np.testing.assert_allclose(patch.jacobian(u), jacobian(patch.values, u), atol=1e-8)
        expected = hessian(lambda near: gradient @ patch.values(near), u)
        np.testing.assert_allclose(patch.curvature(u, gradient), expected, atol=1e-6)

    def test_every_point_is_valid(self, case, patch):
        structure, layout, _ = case
        natural = np.zeros(len(layout))
        for u in np.random.default_rng(3).standard_cauchy((200, len(patch.positions))):
            natural[patch.positions] = patch.values(u)
            assert not list(structure.margins(natural, FLOOR - 1e-12))

    def test_locate_is_the_inverse(self, case, patch):
        _, layout, working = case
        values = layout.natural(working)[patch.positions]
        np.testing.assert_allclose(patch.values(patch.locate(values, 0.0)), values)

    def test_a_matrix_of_low_rank_lies_at_a_finite_point(self):
        structure, layout = declare("unstructured")
        angles = np.array([0.3, 0.3, 1.0, 2.5, -1.0])
        natural = np.zeros(len(layout))
        rank_two = (1 - FLOOR) * np.cos(angles - angles[:, None])
        natural[structure.correlation_positions] = rank_two[tuple(structure.pairs)]
        (patch,) = structure.patches(natural, FLOOR)
        u = patch.locate(natural[patch.positions], 0.0)
        assert np.abs(u).max() <= 2
        np.testing.assert_allclose(patch.values(u), natural[patch.positions], atol=1e-12)
        natural[patch.positions] = patch.values(patch.locate(natural[patch.positions], 0.1))
        assert next(structure.margins(natural, 1)).values[0] == pytest.approx(0.1, abs=FLOOR)
