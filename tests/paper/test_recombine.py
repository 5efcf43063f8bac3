import pickle
import warnings

import numpy as np
import pytest

import vbglmm
from vbglmm import MeanField, Priors, Stochastic, datasets
from vbglmm.families import get_family
from vbglmm.formula import build_design
from vbglmm.model.build import build_model, build_parameters
from vbglmm.paper.recombine import fit_piece, recombine_pieces
from vbglmm.pieces.partition import assign, partition

FORMULA = "y ~ x + (1 | id)"
METHODS = ["meanfield", "stochastic"]


@pytest.fixture(scope="module")
def data():
    return datasets.simulate_poisson(450, seed=1)


@pytest.mark.parametrize("method", METHODS)
def test_pieces_are_near_the_whole_with_every_groups_effect(data, method):
    whole = vbglmm.fit(FORMULA, data, "poisson", method="meanfield")
    split = vbglmm.fit(FORMULA, data, "poisson", method=method, pieces="auto", solver="blocks")
    assert split.converged
    assert split.diagnostics["pieces"] == 2
    for table in ("fixef", "varcorr", "ranef"):
        one, two = getattr(whole, table)(), getattr(split, table)()
        assert (abs(one["mean"] - two["mean"]) / one["sd"]).max() < 0.4
        np.testing.assert_allclose(two["sd"], one["sd"], rtol=0.03)
    assert split.elbo == pytest.approx(whole.elbo, abs=0.3)


def test_the_result_is_the_papers_formula_applied_to_separate_fits(data):
    piece = assign(450, 3, 0)[data["id"]]
    fits = [vbglmm.fit(FORMULA, data[piece == k], "poisson", method="meanfield") for k in range(3)]
    split = vbglmm.fit(FORMULA, data, "poisson", method="meanfield", pieces=3)
    precisions = [np.linalg.inv(fit.vcov()) for fit in fits]
    covariance = np.linalg.inv(sum(precisions) - 2 * np.eye(2) / 1000)
    pull = sum(precision @ fit.fixef()["mean"] for precision, fit in zip(precisions, fits, strict=True))
    np.testing.assert_allclose(split.vcov(), covariance, rtol=1e-3)
    np.testing.assert_allclose(split.fixef()["mean"], covariance @ pull, rtol=1e-4)

    def inverse_scale(fit, groups):  # E[Q⁻¹] = S⁻¹ / (ν - 2), with ν = 2 + groups
        return groups * np.sum(fit.varcorr().iloc[0][["mean", "sd"]] ** 2)

    assert inverse_scale(split, 450) == pytest.approx(sum(inverse_scale(fit, 150) for fit in fits) - 0.002, rel=1e-3)


def test_a_piece_is_a_pure_function_and_can_be_left_out(data):
    design = build_design("y ~ x + (1 + x | id)", data, family="poisson")
    model = build_model(design, build_parameters(design, get_family("poisson"), Priors.wishart()))
    models = [model.take(rows)[0] for rows in partition(model, 3, 0)]
    job = fit_piece, (models[0], Stochastic(iterations=20), "blocks", 4, 0)
    here, there = (function(*arguments) for function, arguments in (job, pickle.loads(pickle.dumps(job))))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(there)).beta_mean, here.beta_mean)

    pieces = [fit_piece(piece, MeanField(), "blocks", 0, number) for number, piece in enumerate(models)]
    left_out = recombine_pieces(model.parameters, pieces)[1][0]
    others = recombine_pieces(model.parameters, pieces[1:])[0]
    root = model.parameters.variance.roots(left_out[None, 2:])[0][0]
    np.testing.assert_allclose(left_out[:2], others.beta_mean)
    np.testing.assert_allclose(np.linalg.inv(root @ root.T), others.precisions[0].mean, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_piece_may_lack_a_level_and_have_a_constant_column(data, method):
    first = assign(450, 3, 0)[data["id"]] == 0
    noise = np.random.default_rng(0).random((2, len(data)))
    rows = data.assign(f=np.where(first | (noise[0] < 0.5), "b", "a"), w=np.where(first, 1.0, noise[1]))
    whole, split = (
        vbglmm.fit("y ~ x + f + w + (1 | id)", rows, "poisson", method=how, pieces=m, solver="blocks")
        for how, m in (("meanfield", None), (method, 3))
    )
    assert split.converged
    assert (abs(whole.fixef()["mean"] - split.fixef()["mean"]) / whole.fixef()["sd"]).max() < 0.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("poisson", 2), ("binomial", 0), ("binomial", 1)])
def test_a_piece_may_have_a_constant_response_and_the_mismatch_is_reported(method, family, value):
    rows = datasets.simulate_poisson(150, seed=2)
    y = rows["y"].clip(upper=1) if family == "binomial" else rows["y"]
    rows["y"] = np.where(assign(150, 3, 0)[rows["id"]] == 0, value, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = vbglmm.fit(FORMULA, rows, family, method=method, pieces=3, solver="blocks")
    assert fit.converged
    assert np.isfinite(fit.ranef()[["mean", "sd"]]).all(axis=None)
    assert np.abs(fit.fixef()["mean"]).max() < 6
    assert any("too unlike one another" in str(warning.message) for warning in caught)


def test_nested_factors_are_divided_by_the_outer_one(data):
    rows = data.assign(outer=data["id"] // 5)
    rows["y"] = np.random.default_rng(0).poisson((rows["y"] + 2) * np.exp(np.sin(rows["outer"])))
    formula = "y ~ x + (1 | outer/id)"
    whole, split = (vbglmm.fit(formula, rows, "poisson", method="meanfield", pieces=m) for m in (None, 2))
    assert (abs(whole.ranef()["mean"] - split.ranef()["mean"]) / whole.ranef()["sd"]).max() < 0.5
    assert (abs(whole.varcorr()["mean"] - split.varcorr()["mean"]) / whole.varcorr()["sd"]).max() < 0.5


@pytest.mark.parametrize("seed", [8, 15])
def test_meanfield_settles_where_only_the_prior_holds_a_variance_off_zero(seed):
    data = vbglmm.datasets.simulate_logistic(1000, seed=seed)
    fit = vbglmm.fit("y ~ x1 + (z1 | id)", data, "binomial", method="meanfield", pieces=5, seed=seed)
    assert fit.converged
    assert fit.diagnostics["rounds"] < 50
    assert "without_piece" not in fit.diagnostics
