"""The iterative solver, against dense algebra, the exact solver and NUTS."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import vbglmm
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.conditional.related import RelatedConditional
from vbglmm.inference.finish import doubts
from vbglmm.inference.iterative import fit as iterative_fit
from vbglmm.inference.iterative import objective as iterative_objective
from vbglmm.inference.iterative.conditional import IterativeConditional
from vbglmm.inference.iterative.graph import arrange_graph, is_quicker
from vbglmm.inference.sweep.layout import arrange
from vbglmm.policy import BUDGETS, DOUBTS, Limits

CROSSED = "y ~ x + (1 | user) + (1 | item)"
VARIATIONAL = vbglmm.Structured(fallback=False)


def pairs(kind, generator, rows):
    users, items = generator.integers(rows // 10, size=rows), generator.integers(rows // 25, size=rows)
    if kind == "sparse":
        return generator.integers(rows // 3, size=rows), generator.integers(rows // 5, size=rows)
    if kind in ("communities", "disconnected"):
        is_stray = generator.random(rows) < 0.02 * (kind == "communities")
        return users, np.where(is_stray, items, users // 50 * 20 + items % 20)
    if kind == "repeated":
        chosen = generator.integers(rows // 5, size=rows)
        return users[chosen], items[chosen]
    if kind == "tree":
        return users, np.minimum(users + generator.integers(2, size=rows), rows // 10 - 2)
    return users, np.where((kind == "popular") & (generator.random(rows) < 0.1), 0, items)


def ratings(kind="mixed", family="gaussian", rows=8000, more=False):
    generator = np.random.default_rng(1)
    user, item = pairs(kind, generator, rows)
    data = pd.DataFrame({"user": user, "item": item, "x": generator.normal(size=rows), "shelf": item // 5})
    data["day"], data["device"] = generator.integers(150, size=rows), generator.integers(8, size=rows)

    def effect(name, sd):
        return generator.normal(0, sd, data[name].max() + 1)[data[name]]

    eta = -0.3 + 0.5 * data["x"] + effect("user", 0.9) + effect("item", 0.7)
    if more:
        eta += effect("day", 0.4) + effect("shelf", 0.6) + effect("device", 0.5)
        eta += data["x"] * (effect("user", 0.4) + effect("item", 0.3))
    responses = {
        "gaussian": lambda: eta + generator.normal(size=rows),
        "binomial": lambda: generator.binomial(1, special.expit(eta)),
        "poisson": lambda: generator.poisson(np.exp(eta + 1.0)),
        "negativebinomial": lambda: generator.poisson(generator.gamma(3.0, np.exp(eta + 1.0) / 3.0)),
        "student": lambda: 50.0 * (eta + generator.standard_t(4, size=rows)),
        "lognormal": lambda: np.exp(eta + generator.normal(size=rows)),
        "weibull": lambda: np.exp(eta) * generator.weibull(1.5, rows),
        "ordinal": lambda: pd.Categorical(np.digitize(eta + generator.logistic(size=rows), [-1, 0, 1]), ordered=True),
        "gamma": lambda: generator.gamma(3.0, np.exp(eta) / 3.0),
        "beta": lambda: generator.beta(9 * special.expit(eta), 9 * special.expit(-eta)).clip(1e-9, 1 - 1e-9),
    }
    return data.assign(y=responses[family]())


def assert_close(found, expected):
    assert (np.abs(found["mean"] - expected["mean"]) / expected["sd"]).to_numpy().max() < 0.1
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.05)


def assert_agrees(formula, data, family="gaussian", **arguments):
    found, exact = (
        vbglmm.fit(formula, data, family, solver=name, method=VARIATIONAL, **arguments)
        for name in ("iterative", "blocks")
    )
    assert found.converged
    assert found.diagnostics["solver"] == "iterative"
    assert found.diagnostics["solver_error"] < 0.1
    assert_close(*(pd.concat([fit.fixef(), fit.varcorr()]) for fit in (found, exact)))
    assert_close(found.ranef(), exact.ranef())
    assert_close(*(fit.predict(data[:500], kind="link", **arguments) for fit in (found, exact)))
    return found, exact


@pytest.mark.parametrize("kind", ["mixed", "sparse", "communities", "disconnected", "repeated", "popular"])
def test_graphs_agree_with_the_exact_solver(kind):
    data = ratings(kind)
    fits = assert_agrees(CROSSED, data)
    others = data[:500].assign(item=data["item"].to_numpy()[500:1000])
    assert_close(*(fit.predict(others, kind="link") for fit in fits))
    assert (fits[0].diagnostics["loop_correction"] > 0.1) == (kind in ("communities", "disconnected"))


def test_insteval_agrees_with_the_exact_solver():
    assert_agrees("y ~ service + (1 | s) + (1 | d)", vbglmm.datasets.load("insteval"))


@pytest.mark.parametrize(
    "family", ["binomial", "poisson", "negativebinomial", "gamma", "beta", "student", "lognormal", "weibull", "ordinal"]
)
def test_families_agree_with_the_exact_solver(family):
    assert_agrees(CROSSED, ratings(family=family), family)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + (1 + x | user) + (1 + x | item)",
        "y ~ x + (1 | user) + (1 | item) + (1 | day)",
        "y ~ x + (1 | user) + (1 | item) + (1 | shelf) + (1 | device)",
        "y ~ 0 + (1 | user) + (1 | item)",
        "y ~ x + (1 | user)",
    ],
)
def test_structures_agree_with_the_exact_solver(formula):
    assert_agrees(formula, ratings(more=True))


@pytest.mark.parametrize("part", ["zero", "hurdle"])
def test_extra_zeros_agree_with_the_exact_solver(part):
    data = ratings(family="poisson").assign(y=lambda d: d["y"] * (d.index % 5 > 0))
    fits = [
        vbglmm.fit(CROSSED, data, "poisson", solver=name, method=VARIATIONAL, **{part: "~ 1"})
        for name in ("iterative", "blocks")
    ]
    assert fits[0].converged
    assert_close(*(pd.concat([fit.fixef(), fit.varcorr()]) for fit in fits))


def test_weights_and_offsets_agree_with_the_exact_solver():
    data = ratings().assign(weight=lambda d: 0.5 + d["device"] / 4, shift=lambda d: d["day"] / 100)
    assert_agrees(CROSSED, data, weights="weight", offset="shift")


def solve(conditional, theta):
    hyper = hyperparameters_at(conditional.parameters.variance, theta[None])[0]
    return conditional.solve(hyper, conditional.parameters.fixed.prior, None, 1e-9)


@pytest.mark.parametrize("formula", [CROSSED, "y ~ x + (1 + x | user) + (1 + x | item) + (1 | device)"])
def test_a_graph_without_loops_is_solved_exactly(make_model, formula):
    model = make_model(formula, ratings("tree", rows=1000))
    theta = model.parameters.variance.typical() + 0.2
    found = solve(IterativeConditional(model.parameters, arrange_graph(model)), theta)
    exact = solve(make_conditional(model.parameters, arrange(model), "blocks"), theta)
    assert found.value == pytest.approx(exact.value, abs=1e-5)
    np.testing.assert_allclose(found.gradient, exact.gradient, atol=1e-2)
    for own, theirs in zip(found.marginals, exact.marginals, strict=True):
        np.testing.assert_allclose(own, theirs, atol=1e-4)


@pytest.mark.parametrize("family", ["binomial", "negativebinomial"])
def test_without_loops_both_solvers_reach_the_same_sites(make_model, family):
    model = make_model(CROSSED, ratings("tree", family, rows=1000), family)
    theta = model.parameters.variance.typical()
    iterative = IterativeConditional(model.parameters, arrange_graph(model))
    direct = RelatedConditional(model.parameters, arrange(model), "blocks")
    found, exact = solve(iterative, theta), solve(direct, theta)
    assert found.value == pytest.approx(exact.value, abs=0.01)
    np.testing.assert_allclose(found.gradient, exact.gradient, atol=0.02)
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-3)
    # One sums over the rows that share a level, and the other over all the pairs, from draws.
    assert iterative.pair_correction(found.hyper).value == pytest.approx(direct.pair_correction(theta), rel=0.25)


@pytest.mark.parametrize("family", ["gaussian", "negativebinomial"])
def test_the_gradient_is_that_of_the_value(make_model, family):
    formula = "y ~ x + (1 + x | user) + (1 | item) + (1 | shelf) + (1 | device)"
    model = make_model(formula, ratings(family=family, rows=6000), family)
    conditional, theta = (
        IterativeConditional(model.parameters, arrange_graph(model)),
        model.parameters.variance.typical(),
    )
    steps = 1e-2 * np.eye(len(theta))
    slopes = [
        (solve(conditional, theta + step).value - solve(conditional, theta - step).value) / 2e-2 for step in steps
    ]
    np.testing.assert_allclose(solve(conditional, theta).gradient, slopes, rtol=2e-3, atol=0.1)


def test_draws_and_solves_are_those_of_the_dense_precision(make_model):
    model = make_model("y ~ x + (1 + x | user) + (1 + x | item) + (1 | device)", ratings(rows=1000))
    theta = model.parameters.variance.typical()
    found = solve(IterativeConditional(model.parameters, arrange_graph(model)), theta).factorization
    exact = solve(make_conditional(model.parameters, arrange(model), "blocks"), theta).factorization
    identity = np.eye(found.pattern.size)
    own, theirs = (each.sample(identity) @ each.sample(identity).T for each in (found, exact))
    np.testing.assert_allclose(own, theirs, atol=2e-4)
    np.testing.assert_allclose(found.solve(identity[3] + identity[-1]), theirs[3] + theirs[-1], atol=2e-4)


def test_sparse_binary_data_match_nuts():
    folder = Path(__file__).parents[1] / "reference"
    case = json.loads((folder / "hard_crossed_binary.json").read_text())
    data = pd.read_csv(folder / "data" / case["data"])
    fit = vbglmm.fit(
        case["formula"], data, "binomial", priors=vbglmm.Priors.by_column(), solver="iterative", method=VARIATIONAL
    )
    found = pd.concat([fit.fixef(), fit.varcorr()])
    assert_close(found, pd.DataFrame(case["parameters"]).T.loc[found.index].astype(float))


def test_the_result_is_a_whole_fit(tmp_path):
    data = ratings(family="binomial", rows=3000)
    fit, again = (vbglmm.fit(CROSSED, data, "binomial", solver="iterative") for _ in range(2))
    pd.testing.assert_frame_equal(fit.ranef(), again.ranef(), check_exact=True)
    fit.save(tmp_path / "fit.npz")
    loaded, others = vbglmm.load(tmp_path / "fit.npz"), data[:50].assign(item=np.r_[np.arange(49), -1])
    pd.testing.assert_frame_equal(loaded.predict(others), fit.predict(others))
    assert loaded.diagnostics == fit.diagnostics

    posterior, generator = fit._posterior, np.random.default_rng(0)
    joint = posterior.draw_joint(4000, generator)
    beta = joint.beta
    users, items = joint.effects(slice(None))
    first = data[:40]
    codes = [np.searchsorted(np.unique(data[name]), first[name]) for name in ("user", "item")]
    eta = beta[:, :1] + beta[:, 1:] * first["x"].to_numpy() + users[:, codes[0], 0] + items[:, codes[1], 0]
    assert_close(pd.DataFrame({"mean": eta.mean(axis=0), "sd": eta.std(axis=0)}), fit.predict(first, kind="link"))

    smaller = vbglmm.fit("y ~ 1 + (1 | user) + (1 | item)", data, "binomial", solver="iterative")
    assert vbglmm.compare({"smaller": smaller, "right": fit}).index[0] == "right"
    pytest.importorskip("arviz")
    assert fit.to_arviz(100, 2).posterior["x"].mean() == pytest.approx(fit.fixef().loc["x", "mean"], abs=0.02)


def test_the_ways_of_a_large_fit_give_the_same_result(monkeypatch):
    """A large fit runs on threads, and solves again for the factorizations that it had no room to keep."""
    data = ratings(family="binomial", rows=2000)
    small = vbglmm.fit(CROSSED, data, "binomial", solver="iterative")
    monkeypatch.setattr(iterative_fit, "_LEAST_THREADED_ROWS", 0)
    threaded = vbglmm.fit(CROSSED, data, "binomial", solver="iterative")
    pd.testing.assert_frame_equal(threaded.ranef(), small.ranef(), check_exact=True)
    monkeypatch.setattr(iterative_objective, "BUDGETS", replace(BUDGETS, support_values=0))
    solved_again = vbglmm.fit(CROSSED, data, "binomial", solver="iterative")
    assert solved_again.diagnostics["sweeps"] > small.diagnostics["sweeps"]
    assert_close(solved_again.predict(kind="link"), small.predict(kind="link"))


def test_a_coefficient_with_no_events_is_skewed_as_under_the_exact_solver():
    data = ratings(family="poisson", rows=2000).assign(rare=lambda d: (d.index < 15).astype(int))
    data.loc[data["rare"] == 1, "y"] = 0
    with pytest.warns(vbglmm.VbglmmWarning):
        found, exact = (
            vbglmm.fit(CROSSED + " + rare", data, "poisson", solver=name, method=VARIATIONAL).fixef()
            for name in ("iterative", "blocks")
        )
    np.testing.assert_allclose(*(table.loc["rare", ["lower", "upper"]] for table in (found, exact)), rtol=0.05)


def test_a_large_error_gets_a_warning(monkeypatch):
    monkeypatch.setattr(doubts, "DOUBTS", replace(DOUBTS, solver_error=Limits(1e-4, 1e-4)))
    with pytest.warns(vbglmm.VbglmmWarning, match="iterative solver may have left"):
        fit = vbglmm.fit(CROSSED, ratings("communities"), solver="iterative", method=VARIATIONAL)
    assert "iterative solver may have left" in " ".join(str(fit.summary()).split())


def test_auto_iterates_only_where_the_factor_would_fill_in(make_model):
    assert not is_quicker(make_model(CROSSED, ratings()))
    assert not is_quicker(make_model(CROSSED, ratings("disconnected", rows=100_000)))
    assert not is_quicker(make_model("y ~ (1 | item) + (1 | shelf)", ratings("sparse", rows=100_000)))
    assert vbglmm.fit(CROSSED, ratings(rows=100_000)).diagnostics["solver"] == "iterative"


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x + (1 | user)", {"pieces": 2}, "not in pieces"),
        (CROSSED, {"method": "meanfield"}, 'needs method="structured"'),
        ("y ~ x", {}, "needs a grouping factor"),
        ("y ~ s(x) + (1 | user) + (1 | item)", {}, r"iterative.* s\(x"),
    ],
)
def test_what_it_cannot_do_is_refused(formula, arguments, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit(formula, ratings(rows=1000), solver="iterative", **arguments)
