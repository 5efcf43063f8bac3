"""Predictions by quadrature, against many draws of the same normal predictors, and against a fit's joint draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import vbglmm
from vbglmm._util.quasi_random import normal_points
from vbglmm.families.links import LOG, LOGIT
from vbglmm.results.predict import predictor
from vbglmm.results.predict.inputs import Input
from vbglmm.results.predict.quadrature import Predictors
from vbglmm.results.predict.quantities import Quantity

TAILS = np.array([0.025, 0.975])


def inner_level(link):
    return lambda at, sizes: [link(np.exp(at[1]) / 2 - at[0]) - link(-np.exp(at[1]) / 2 - at[0])]


def softmax(at, sizes):
    return list(special.softmax(np.stack(np.broadcast_arrays(0.0, *at)), axis=0))


# Each has a function, its scale, and the ranges of the predictors' SDs.
FUNCTIONS = {
    "a level's peak": (inner_level(special.expit), LOGIT, [(0.05, 3.0), (0.005, 0.3)]),
    "a probit level": (inner_level(special.ndtr), LOGIT, [(0.05, 1.5), (0.005, 0.3)]),
    "extra zeros": (lambda at, sizes: [np.exp(at[0]) * special.expit(-at[1])], LOG, [(0.02, 0.8), (0.02, 1.5)]),
    "three categories": (softmax, LOGIT, [(0.02, 1.5)] * 2),
    "five categories": (softmax, LOGIT, [(0.01, 1.0)] * 4),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_function_of_normal_predictors(name):
    function, scale, ranges = FUNCTIONS[name]
    generator = np.random.default_rng(0)
    count, size = 25, len(ranges)
    sd = np.exp(generator.uniform(*np.log(ranges).T, (count, size)))
    mean = generator.normal(0.0, 0.7, (count, size)) * generator.random((count, 1))
    directions = generator.normal(size=(count, size, size + 3))
    root = sd[:, :, None] * directions / np.linalg.norm(directions, axis=2, keepdims=True)
    predictors = Predictors.of(mean.T, np.einsum("nik,njk->ijn", root, root), np.zeros((size, count)))
    draws = mean[:, :, None] + root @ normal_points(1 << 16, size + 3, generator).T
    values = np.array(function(list(draws.transpose(1, 0, 2)), None))

    predictors = predictors.widest_first(1.0)
    quantity = Quantity((Input(0),) * size, function, scale, columns=len(values))
    found = quantity.summarise(predictors, predictors.reaches(1.0), np.ones(count), TAILS).T
    expected = [values.mean(axis=2), values.std(axis=2), *np.quantile(values, TAILS, axis=2)]
    errors = np.abs(found - np.stack(expected, axis=1)) / expected[1][:, None]
    assert errors[:, :2].max() < 0.02
    assert np.nanmax(errors[:, 2:]) < (0.08 if size == 2 else 0.12)
    assert np.isnan(errors).any(axis=(0, 1)).mean() < 0.3  # those rows would be drawn


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(1)
    group = np.arange(2400) // 40
    x = generator.normal(size=len(group))
    eta = 0.5 * x + generator.normal(0.0, 0.7, 60)[group]
    positive = np.exp(eta + generator.normal(0.0, 0.6, len(x)))
    is_kept = generator.random(len(x)) > special.expit(x - 1.0)
    utilities = np.array([0.0 * x, 0.5 * x, -0.5 * x]) + generator.gumbel(size=(3, len(x)))
    columns = {
        "count": generator.poisson(3.0 * positive) * is_kept,
        "positive": positive,
        "amount": positive * is_kept,
        "grade": np.digitize(eta + generator.logistic(size=len(x)), [-1.0, 0.0, 0.3, 2.0]),
        "choice": np.array(list("abc"))[utilities.argmax(axis=0)],
    }
    return pd.DataFrame({"g": group, "x": x, **columns})


MODELS = {
    "ordinal": ("grade ~ x + (1 | g)", "ordinal", {}),
    "count hurdle": ("count ~ x + (1 | g)", "negativebinomial", {"hurdle": "~ x"}),
    "lognormal hurdle": ("amount ~ x + (1 | g)", "lognormal", {"hurdle": "~ x", "dispersion": "~ x"}),
    "original scale": ("log(positive) ~ x + (1 | g)", "gaussian", {"dispersion": "~ x"}),
    "categories": ("choice ~ x", "categorical", {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_no_row_is_drawn_and_all_agree_with_joint_draws(name, data, monkeypatch):
    formula, family, arguments = MODELS[name]
    fit = vbglmm.fit(formula, data, family, **arguments)
    monkeypatch.setattr(predictor, "RowSampler", None)
    rows = data.iloc[::200]
    scale = "original" if name == "original scale" else "model"
    kinds = ["mean", *["response", "zero"] * ("hurdle" in arguments), *["dispersion"] * ("dispersion" in arguments)]
    for kind in kinds:
        for effects in ("conditional", "zero"):
            chosen = {"kind": kind, "effects": effects, "scale": scale if kind == "mean" else "model"}
            table = fit.predict(rows, **chosen)
            alone = fit.predict(rows.iloc[[3]], **chosen)
            np.testing.assert_allclose(alone, table.iloc[[3]], rtol=1e-9)
            found = table.to_numpy().reshape(len(rows), 4, -1).transpose(0, 2, 1).reshape(-1, 4)
            drawn = vbglmm.summarize(fit.predict(rows, draws=8000, **chosen)).to_numpy()
            whole_step = kind == "response" and family == "negativebinomial"
            assert (
                np.abs(found - drawn) < [0.05, 0.1, 0.2, 0.3] * drawn[:, 1:2] + [0, 0, whole_step, whole_step]
            ).all()
