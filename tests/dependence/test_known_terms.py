"""With their parameters known, fields, maps and memberships are Gaussian processes, which dense algebra solves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.sparse import csgraph

import vbglmm
from vbglmm.inference import structured
from vbglmm.pieces import partition
from vbglmm.priors import Fixed, Normal
from vbglmm.results.front import predictions

SIGMA = 0.5
# A ring with a chord, a path, and an island. The areas 3 and 12 have no rows.
PAIRS = [*((k, (k + 1) % 9) for k in range(9)), (0, 4), (9, 10), (10, 11), (11, 12), (13, None)]
CONTEXT = {"W": pd.DataFrame(PAIRS, columns=["a", "b"])}


def matern(one, two, columns, nu, reach):
    """By its Bessel function."""
    distance = np.linalg.norm(one[columns].to_numpy()[:, None] - two[columns].to_numpy(), axis=2)
    scaled = np.maximum(np.sqrt(8 * nu) * distance / reach, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


def same(one, two, name):
    return one[name].to_numpy()[:, None] == two[name].to_numpy()


def bym2(one, two, mix):
    adjacency = np.zeros((14, 14))
    for a, b in PAIRS[:-1]:
        adjacency[a, b] = adjacency[b, a] = 1.0
    spatial = np.eye(14)
    for part in (slice(0, 9), slice(9, 13)):
        covariance = np.linalg.pinv(csgraph.laplacian(adjacency[part, part]))
        spatial[part, part] = covariance / stats.gmean(covariance.diagonal())
    return (mix * spatial + (1 - mix) * np.eye(14))[np.ix_(one["area"], two["area"])]


def memberships(table, weights=None):
    present = table[["a", "b"]].notna().to_numpy()
    weights = present / present.sum(axis=1, keepdims=True) if weights is None else np.where(present, weights, 0.0)
    codes = table[["a", "b"]].fillna(0).to_numpy(int)
    return np.einsum("nk,nkl->nl", weights, np.eye(30)[codes])


def weighed(table):
    return memberships(table, np.column_stack([table["w"], 1 - table["w"]]))


def slopes(one, two):
    first, second = (np.column_stack([np.ones(len(each)), each["u"]]) for each in (one, two))
    return first @ np.array([[0.36, -0.06], [-0.06, 0.04]]) @ second.T


MODELS = {
    "field": (
        "gp(u, v)",
        {"sd(gp(u,v))": 0.8, "range(gp(u,v))": 2.0},
        lambda a, b: 0.64 * matern(a, b, ["u", "v"], 1.5, 2.0),
    ),
    "smooth in three dimensions": (
        "gp(u, v, w, nu = 2.5)",
        {"sd(gp(u,v,w))": 1.5, "range(gp(u,v,w))": 9.0},
        lambda a, b: 2.25 * matern(a, b, ["u", "v", "w"], 2.5, 9.0),
    ),
    "a field for each group": (
        "gp(u | g)",
        {"sd(gp(u|g))": 0.8, "range(gp(u|g))": 1.3},
        lambda a, b: 0.64 * matern(a, b, ["u"], 1.5, 1.3) * same(a, b, "g"),
    ),
    "times and groups": (
        "(1 | g) + ou(u | g)",
        {"sd(Intercept|g)": 0.4, "sd(ou(u|g))": 0.8, "range(ou(u|g))": 3.0},
        lambda a, b: (0.16 + 0.64 * matern(a, b, ["u"], 0.5, 3.0)) * same(a, b, "g"),
    ),
    "map": (
        "bym2(area, graph = W)",
        {"sd(bym2(area))": 0.8, "mix(bym2(area))": 0.7},
        lambda a, b: 0.64 * bym2(a, b, 0.7),
    ),
    "members": (
        "(1 | mm(a, b))",
        {"sd(Intercept|mm(a,b))": 0.9},
        lambda a, b: 0.81 * memberships(a) @ memberships(b).T,
    ),
    "contests": (
        "(1 | mm(a, b, weights = c(1, -1)))",
        {"sd(Intercept|mm(a,b))": 0.9},
        lambda a, b: 0.81 * memberships(a, [1, -1]) @ memberships(b, [1, -1]).T,
    ),
    "weighted slopes": (
        "(u | mm(a, b, weights = cbind(w, 1 - w)))",
        {"sd(Intercept|mm(a,b))": 0.6, "sd(u|mm(a,b))": 0.2, "cor(Intercept,u|mm(a,b))": -0.5},
        lambda a, b: slopes(a, b) * (weighed(a) @ weighed(b).T),
    ),
}


@pytest.fixture(scope="module")
def survey():
    """Some sites have two rows, and some rows one member, or the same one twice."""
    generator = np.random.default_rng(0)
    sites = pd.DataFrame(generator.uniform(0.0, [6.0, 4.0, 1.0], (70, 3)), columns=["u", "v", "w"])
    table = sites.sample(90, replace=True, random_state=0).reset_index(drop=True)
    table = table.assign(g=generator.integers(8, size=90), area=generator.choice([0, 1, 2, *range(4, 12), 13], 90))
    table = table.assign(a=generator.integers(12, size=90), b=generator.integers(12, size=90))
    table["b"] = table["b"].mask(generator.random(90) < 0.2)
    return table.assign(y=np.sin(table["u"]) + 0.1 * table["a"] + SIGMA * generator.normal(size=90))


@pytest.fixture(scope="module")
def new_rows(survey):
    """New sites inside and outside, a new group, areas with no rows, new members, and a fitted row."""
    table = pd.DataFrame(
        {
            "u": [3.0, 3.1, 7.0, -0.5, 1.0, 1.2, 5.0],
            "v": [2.0, 2.0, 1.0, 5.0, 1.0, 1.0, 3.0],
            "w": [0.5, 0.2, 0.9, 0.0, 1.0, 0.3, 0.6],
            "g": [0, 0, 1, 2, 99, 99, 3],
            "area": [3, 12, 13, 0, 9, 3, 5],
            "a": [0, 20, 20, 3, None, 21, 7],
            "b": [11, 1, 21, 3, 5, None, 2],
        }
    )
    return pd.concat([table, survey.head(1).drop(columns="y")], ignore_index=True)


def known_fit(name, survey, **arguments):
    """The fit, and the kernel of the random terms."""
    terms, known, kernel = MODELS[name]
    priors = {key: Fixed(value) for key, value in (known | {"sigma": SIGMA}).items()} | {"Intercept": Normal(0, 3)}
    return vbglmm.fit(f"y ~ {terms}", survey, priors=vbglmm.Priors(priors), context=CONTEXT, **arguments), kernel


def conditional(fitted, new, kernel):
    solved = np.linalg.solve(kernel(fitted, fitted) + SIGMA**2 * np.eye(len(fitted)), kernel(fitted, new))
    return solved.T @ fitted["y"], kernel(new, new) - kernel(new, fitted) @ solved


@pytest.mark.parametrize("route", ["auto", "blocks", "draws"])
@pytest.mark.parametrize("name", MODELS)
def test_evidence_and_predictions(name, route, survey, new_rows, monkeypatch):
    if route == "blocks":
        monkeypatch.setattr(structured, "is_batchable", lambda *_: False)
    monkeypatch.setattr(predictions, "uses_joint_draws", lambda *_: route == "draws")
    fit, kernel = known_fit(name, survey, solver="blocks" if route == "blocks" else "auto")
    covariance = kernel(survey, survey) + 9.0 + SIGMA**2 * np.eye(len(survey))
    assert fit.converged
    assert fit.log_evidence == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(survey["y"]), abs=0.03)
    for new in (survey, new_rows):
        mean, covariance = conditional(survey, new, lambda a, b: kernel(a, b) + 9.0)
        predicted, sd = fit.predict(new, kind="link"), np.sqrt(covariance.diagonal())
        np.testing.assert_allclose((predicted["mean"] - mean) / sd, 0.0, atol=0.01)
        np.testing.assert_allclose(predicted["sd"], sd, rtol=0.025)


@pytest.mark.parametrize("name", MODELS)
def test_joint_draws_given_the_fit_and_from_the_prior(name, survey, new_rows):
    fit, kernel = known_fit(name, survey)
    mean, covariance = conditional(survey, new_rows, lambda a, b: kernel(a, b) + 9.0)
    sd = np.sqrt(covariance.diagonal())
    drawn = fit.predict(new_rows, kind="link", draws=20_000).to_numpy().T
    np.testing.assert_allclose((drawn.mean(axis=1) - mean) / sd, 0.0, atol=0.03)
    np.testing.assert_allclose((np.cov(drawn) - covariance) / np.outer(sd, sd), 0.0, atol=0.04)

    prior = kernel(new_rows, new_rows)
    expected = prior + SIGMA**2 * np.eye(len(sd)) + fit.vcov().iloc[0, 0]
    units = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose((np.cov(fit.simulate(20_000, new_rows)) - expected) / units, 0.0, atol=0.04)

    some = survey.head(12)
    before = fit.prior(20_000).predict(some, kind="link", draws=20_000).to_numpy()
    centring = np.eye(12) - 1 / 12  # takes out the intercept
    expected = centring @ kernel(some, some) @ centring
    np.testing.assert_allclose(np.cov(centring @ before.T), expected, atol=0.05 * expected.max())


@pytest.mark.parametrize("name", ["members", "contests", "weighted slopes"])
def test_a_marginal_prediction_has_its_own_members_variance(name, survey, new_rows):
    fit, kernel = known_fit(name, survey)
    expected = np.sqrt(kernel(new_rows, new_rows).diagonal() + fit.vcov().iloc[0, 0])
    np.testing.assert_allclose(fit.predict(new_rows, effects="marginal")["sd"], expected, rtol=0.02)


def test_effects_are_those_of_the_members_and_the_areas_alone(survey):
    fit, kernel = known_fit("members", survey)
    weights = np.linalg.solve(kernel(survey, survey) + 9.0 + SIGMA**2 * np.eye(len(survey)), survey["y"])
    effects = fit.ranef()
    assert effects["level"].tolist() == list(range(12))
    np.testing.assert_allclose(effects["mean"], 0.81 * (memberships(survey).T @ weights)[:12], atol=0.003)

    fit, kernel = known_fit("map", survey)
    weights = np.linalg.solve(kernel(survey, survey) + 9.0 + SIGMA**2 * np.eye(len(survey)), survey["y"])
    np.testing.assert_allclose(fit.ranef()["mean"], kernel({"area": range(14)}, survey) @ weights, atol=0.003)
    assert fit.ranef(draws=5).shape == (5, 14)
    assert fit.to_arviz(draws=5).posterior["1|bym2(area)"].shape[-1] == 14


@pytest.mark.parametrize(("name", "by"), [("field", "g"), ("times and groups", "g"), ("map", "area"), ("members", "g")])
def test_held_out_scores(name, by, survey):
    fit, kernel = known_fit(name, survey)
    score = fit.lpds(2, by=survey[by])
    folds = survey[by].map(score.by_group["fold"])
    for label, (fold, found) in score.by_group.iterrows():
        training, unit = survey[folds != fold], survey[survey[by] == label]
        noisy = kernel(training, training) + SIGMA**2 * np.eye(len(training))
        intercept = 9.0 * np.linalg.solve(noisy + 9.0, training["y"]).sum()
        mean, covariance = conditional(training.assign(y=training["y"] - intercept), unit, kernel)
        normal = stats.multivariate_normal(intercept + mean, covariance + SIGMA**2 * np.eye(len(unit)))
        assert found == pytest.approx(normal.logpdf(unit["y"]), abs=5e-3)


@pytest.mark.parametrize(("nu", "reach"), [(0.5, 0.3), (1.5, 0.2), (2.5, 0.3)])
def test_a_large_field_is_near_the_exact_one(nu, reach):
    """Vecchia's approximation, with enough sites that the factorization goes by supernodes."""
    generator = np.random.default_rng(1)
    table = pd.DataFrame(generator.random((1530, 2)), columns=["u", "v"])
    prior = matern(table, table, ["u", "v"], nu, reach)
    table["y"] = np.linalg.cholesky(prior + SIGMA**2 * np.eye(len(table))) @ generator.normal(size=len(table))
    fitted, new = table.iloc[30:], table.iloc[:30]
    known = {"sd(gp(u,v))": Fixed(1.0), "range(gp(u,v))": Fixed(reach), "sigma": Fixed(SIGMA)}
    fit = vbglmm.fit(f"y ~ 0 + gp(u, v, nu = {nu})", fitted, priors=vbglmm.Priors(known))
    solved = np.linalg.solve(prior[30:, 30:] + SIGMA**2 * np.eye(len(fitted)), prior[30:, :30])
    covariance = prior[:30, :30] - prior[:30, 30:] @ solved
    sd = np.sqrt(covariance.diagonal())
    predicted = fit.predict(new)
    assert np.sqrt(np.mean(((predicted["mean"] - solved.T @ fitted["y"]) / sd) ** 2)) < 0.1
    np.testing.assert_allclose(predicted["sd"], sd, rtol=0.05)
    np.testing.assert_allclose(fit.predict(new, draws=1000).std(), sd, rtol=0.12)


@pytest.mark.parametrize("terms", ["gp(u, v)", "gp(u, v) + (1 | g)"])
def test_a_window_as_a_pilot_changes_nothing(terms, monkeypatch, assert_same):
    generator = np.random.default_rng(2)
    table = pd.DataFrame(generator.random((900, 2)), columns=["u", "v"]).assign(g=generator.integers(30, size=900))
    table["y"] = np.sin(25 * table["u"]) * np.cos(20 * table["v"]) + 0.3 * np.sin(table["g"])
    table["y"] += 0.3 * generator.normal(size=900)
    expected = vbglmm.fit(f"y ~ {terms}", table)
    monkeypatch.setattr(partition, "ROUTES", replace(partition.ROUTES, sites_per_pilot_site=3, least_pilot_sites=300))
    found = vbglmm.fit(f"y ~ {terms}", table)
    assert found._posterior.history[0] > expected._posterior.history[0] + 50.0
    assert_same(found, expected)
