"""Marginal likelihoods and their derivatives, against dense algebra, grids and finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from vbglmm import Priors, VbglmmError
from vbglmm.crossval.estimates import Draws
from vbglmm.crossval.holdout import Holdout
from vbglmm.families import get_family
from vbglmm.formula import build_design
from vbglmm.model.build import build_model, build_parameters

FAMILIES = [
    ("gaussian", None),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", None),
    ("negativebinomial", None),
    ("gamma", None),
    ("beta", None),
]
STRUCTURES = [
    "",
    "+ (1 | a)",
    "+ (1 + x | a)",
    "+ (1 + far | a)",
    "+ (1 + x || a)",
    "+ (1 | a/b)",
    "+ (1 | a/b/c)",
    "+ (1 + x | a) + (1 + z | a:b)",
    "+ (1 | a:b)",
    "+ (1 | a) + (1 | a:b) + (1 + x | a:c)",
    "+ (1 | a:b) + (1 | a:c)",
    "+ (0 + f + x | a)",
]


class Case:
    """A model on shuffled, unbalanced rows, held out by `a`, at an arbitrary value of its parameters."""

    def __init__(self, terms, family="gaussian", link=None, rows=60, units=5, sd=1.0):
        generator = np.random.default_rng(3)
        data = pd.DataFrame({name: generator.normal(size=rows) for name in "xz"})
        data = data.assign(a=generator.permutation(np.arange(rows) ** 2 % 29 % units), far=50.0 + data["z"])
        data = data.assign(b=generator.integers(0, 2, rows), c=generator.integers(0, 2, rows))
        data = data.assign(f=generator.choice(list("pqrstu"), rows), w=generator.integers(1, 4, rows) / 2.0)
        self.family = get_family(family, link)
        data["y"] = self.family.sample(
            generator, 0.5 * data["x"].to_numpy() + np.sin(3.0 * data["a"].to_numpy()), [4.0]
        )
        self.design = build_design(f"y ~ x + far + offset(z / 4) {terms}", data, family=family)
        if family != "binomial":
            self.design = build_design(self.design.specification.formula, data, family=family, weights="w")
        self.parameters = build_parameters(self.design, self.family, Priors())
        self.model, self.units = build_model(self.design, self.parameters), data["a"].to_numpy()
        self.holdout = Holdout(self.model, self.units, np.arange(units) % 2, 2)
        variance = self.parameters.variance
        self.theta = 0.3 * generator.normal(size=len(variance.names)) + np.log(sd) * variance.is_logarithm
        if variance.auxiliary:
            self.theta[-1] = -0.7
        self.beta = np.array([-0.2, 0.4, 0.1])
        self.point = np.append(self.beta, self.theta)
        self.auxiliary = variance.auxiliary_values(self.theta[None])[:, 0]
        self.eta = self.design.X @ (self.parameters.fixed.to_user @ self.beta) + self.design.offset

    def scores(self, point=None, nodes=None):
        beta, theta = np.split((self.point if point is None else point)[None], [3], axis=1)
        return self.holdout.score(dict.fromkeys(range(2), Draws(beta, theta)), nodes)

    def loadings(self, unit):
        """The unit's rows, and the dense columns that multiply its standard normal effects."""
        rows, columns = np.flatnonzero(self.units == unit), []
        roots = self.parameters.variance.user_roots(self.theta[None])
        for grouping, root in zip(self.design.groupings, roots, strict=True):
            for level in np.unique(grouping.codes[rows]):
                columns.append((grouping.codes[rows] == level)[:, None] * (grouping.values[rows] @ root[0]))
        return rows, np.hstack([np.empty((len(rows), 0)), *columns])

    def log_joint(self, unit):
        rows, loadings = self.loadings(unit)
        response = self.model.response.take(rows)

        def density(effects):
            likelihood = self.family.log_likelihood(response, self.eta[rows] + effects @ loadings.T, self.auxiliary)
            return likelihood.sum(axis=-1) + stats.norm.logpdf(effects).sum(axis=-1)

        return density, loadings.shape[1]

    def by_grid(self, unit, points):
        density, size = self.log_joint(unit)
        axis = np.linspace(-6.5, 6.5, points)
        grid = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
        return special.logsumexp(density(grid)) + size * np.log(axis[1] - axis[0])

    def peak(self, unit):
        """The mode and the curvature there, by a general optimiser and differences."""
        density, size = self.log_joint(unit)
        mode = optimize.minimize(lambda effects: -density(effects), np.zeros(size), jac="3-point", tol=1e-9).x
        one, two = 1e-3 * np.eye(size)[:, None], 1e-3 * np.eye(size)[None]
        corners = [sign * other * density(mode + sign * one + other * two) for sign in (1, -1) for other in (1, -1)]
        return mode, -sum(corners) / 4e-6

    def by_sampling(self, unit):
        mode, curvature = self.peak(unit)
        proposal = stats.multivariate_t(mode, np.linalg.inv(curvature), df=12, seed=1)
        effects = proposal.rvs(30_000)
        return special.logsumexp(self.log_joint(unit)[0](effects) - proposal.logpdf(effects)) - np.log(len(effects))


@pytest.mark.parametrize("terms", STRUCTURES)
@pytest.mark.parametrize("nodes", [None, 1])
def test_gaussian_scores_are_the_dense_normal_density(terms, nodes):
    case, expected = Case(terms), []
    for unit in range(5):
        rows, loadings = case.loadings(unit)
        covariance = loadings @ loadings.T + np.diag(case.auxiliary[0] ** 2 / case.design.weights[rows])
        expected.append(stats.multivariate_normal.logpdf(case.design.y[rows], case.eta[rows], covariance))
    np.testing.assert_allclose(case.scores(nodes=nodes), expected, atol=1e-7)


@pytest.mark.parametrize(("family", "link"), FAMILIES[1:])
@pytest.mark.parametrize("sd", [0.01, 1.0, 5.0])
def test_one_effect_matches_a_grid(family, link, sd):
    case = Case("+ (1 | a)", family, link, rows=40, units=12, sd=sd)
    present = np.unique(case.units)
    np.testing.assert_allclose(case.scores()[present], [case.by_grid(unit, 4001) for unit in present], atol=3e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson", "beta"])
@pytest.mark.parametrize(("terms", "points"), [("+ (1 + x | a)", 131), ("+ (1 | a/b)", 53)])
def test_slopes_and_nesting_match_a_grid(family, terms, points):
    case = Case(terms, family, rows=25, sd=0.8)
    np.testing.assert_allclose(case.scores()[:2], [case.by_grid(unit, points) for unit in range(2)], atol=1e-3)


@pytest.mark.parametrize("terms", ["+ (1 + x + z + b | a)", *STRUCTURES[6:]])
def test_many_effects_match_importance_sampling(terms):
    case = Case(terms, "poisson", sd=0.6)
    np.testing.assert_allclose(case.scores()[:2], [case.by_sampling(unit) for unit in range(2)], atol=0.03)


@pytest.mark.parametrize("terms", ["+ (1 | a)", "+ (1 + x | a)", "+ (1 | a/b/c)", "+ (1 | a:b) + (1 | a:c)"])
def test_one_node_is_laplaces_method(terms):
    case, expected = Case(terms, "binomial", sd=2.0), []
    for unit in range(5):
        mode, curvature = case.peak(unit)
        expected.append(case.log_joint(unit)[0](mode) - 0.5 * np.linalg.slogdet(curvature / (2 * np.pi))[1])
    np.testing.assert_allclose(case.scores(nodes=1), expected, atol=1e-4)
    assert np.abs(case.scores() - expected).max() > 1e-3


def test_many_nodes_agree_with_the_default_and_too_many_are_refused():
    case = Case("+ (1 + x | a)", "binomial")
    np.testing.assert_allclose(case.scores(nodes=25), case.scores(), atol=1e-4)
    with pytest.raises(VbglmmError, match=r"25\^7 points"):
        Case("+ (0 + f + x | a)", "poisson").scores(nodes=25)


def test_huge_counts_far_from_the_estimate_are_integrated():
    data = pd.DataFrame({"y": [0, 0, 3, 1, 10**9, 10**9 + 40_000], "a": [0, 0, 1, 1, 2, 2]})
    design = build_design("y ~ 1 + (1 | a)", data, family="poisson")
    model = build_model(design, build_parameters(design, get_family("poisson"), Priors()))
    holdout = Holdout(model, data["a"].to_numpy(), np.zeros(3, int), 1)
    score = holdout.score({0: Draws(np.zeros((1, 1)), np.log([[3.0]]))}, None)[2]
    effect = np.log(1e9 + 20_000) + np.linspace(-3e-4, 3e-4, 2001)
    joint = stats.poisson.logpmf(data["y"].to_numpy()[4:, None], np.exp(effect)).sum(axis=0) + stats.norm.logpdf(
        effect, 0, 3
    )
    assert score == pytest.approx(special.logsumexp(joint) + np.log(effect[1] - effect[0]), abs=1e-3)


@pytest.mark.parametrize(
    ("terms", "family", "link"),
    [(terms, "gaussian", None) for terms in STRUCTURES]
    + [(terms, *family) for family in FAMILIES[1:] for terms in ("", "+ (1 + x | a)", "+ (1 | a/b)")],
)
def test_gradients_match_differences(terms, family, link):
    case = Case(terms, family, link, sd=0.7)
    steps = 1e-4 * np.eye(len(case.point))
    slopes = np.array([case.scores(case.point + step) - case.scores(case.point - step) for step in steps]) / 2e-4
    expected = np.array([slopes[:, fold::2].sum(axis=1) for fold in range(2)])
    found = case.holdout.measure(np.tile(case.point, (2, 1)), None, np.arange(2)).gradient
    error = 1e-5 if family == "gaussian" or not terms else 0.01  # gradients take rough rules
    np.testing.assert_allclose(found, expected, rtol=error, atol=3 * error)
    np.testing.assert_allclose(case.holdout.gradients(case.point[None])[0], found.sum(axis=0), atol=0.01)


@pytest.mark.parametrize("terms", STRUCTURES)
def test_gaussian_information_is_that_of_generalized_least_squares(terms):
    case, expected = Case(terms), np.zeros((2, 3, 3))
    for unit in range(5):
        rows, loadings = case.loadings(unit)
        covariance = loadings @ loadings.T + np.diag(case.auxiliary[0] ** 2 / case.design.weights[rows])
        X = case.design.X.toarray()[rows] - case.parameters.fixed.columns.centre
        expected[unit % 2] += X.T @ np.linalg.solve(covariance, X)
    found = case.holdout.measure(np.tile(case.point, (2, 1)), None, np.arange(2))
    np.testing.assert_allclose(found.information, expected, atol=1e-7)


def test_measures_of_two_sets_of_units_add_up():
    case = Case("+ (1 + x | a)", "poisson")
    points, parts = np.array([case.point, case.point + 0.1]), []
    for chosen in ([0, 1], [2, 3, 4]):
        rows = np.flatnonzero(np.isin(case.units, chosen))
        part = Holdout(case.model.take(rows)[0], case.units[rows] - chosen[0], np.array(chosen) % 2, 2)
        parts.append(part.measure(points, None, np.arange(2)))
    for name, whole in vars(case.holdout.measure(points, None, np.arange(2))).items():
        np.testing.assert_allclose(getattr(parts[0] + parts[1], name), whole, atol=1e-9)


def test_small_shards_and_sparse_columns_change_nothing(monkeypatch):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"f": generator.integers(0, 30, 900), "a": generator.integers(0, 40, 900)})
    data = data.assign(x=generator.normal(100.0, 1.0, 900), y=generator.poisson(2.0, 900))
    design = build_design("y ~ x + factor(f) + (1 | a)", data, family="poisson")
    model = build_model(design, build_parameters(design, get_family("poisson"), Priors()))
    points = 0.1 * generator.normal(size=(2, 32))

    def measured():
        return Holdout(model, data["a"].to_numpy(), np.arange(40) % 2, 2).measure(points, None, np.arange(2))

    sparse_whole = measured()
    monkeypatch.setattr("vbglmm.crossval.holdout._SHARD_ROWS", 100)
    monkeypatch.setattr("vbglmm.crossval.holdout._THREADED_ROWS", 0)
    monkeypatch.setattr("vbglmm.model.fixed._SMALL", 10**6)
    for name, value in vars(measured()).items():
        np.testing.assert_allclose(value, getattr(sparse_whole, name), atol=1e-8)
