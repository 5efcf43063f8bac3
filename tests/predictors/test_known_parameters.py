"""With every parameter held, all that is unknown is two effects a group, which a fine grid integrates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.priors import Fixed

BAR, PLAIN = "~ x + (1 | p | g)", "~ 1 + (1 | p | g)"
COVARIANCE = np.array([[0.36, 0.12], [0.12, 0.25]])
GRID = np.stack(np.meshgrid(np.linspace(-3.3, 3.3, 111), np.linspace(-2.8, 2.8, 111)), axis=-1).reshape(-1, 2)
PRIOR = special.softmax(stats.multivariate_normal.logpdf(GRID, cov=COVARIANCE))


class Case(NamedTuple):
    """The `density` and the `mean` are functions of the columns and of the two predictors."""

    arguments: dict
    names: tuple[str, str]
    density: Callable
    mean: Callable
    others: tuple = ()
    column: str | None = None


def inflated(rows, first, second):
    zero = special.expit(second)
    return zero * (rows["count"] == 0) + (1 - zero) * stats.poisson.pmf(rows["count"], np.exp(first))


def hurdle(rows, first, second):
    positive = stats.gamma.pdf(rows["amount"], 4.0, scale=np.exp(first) / 4.0)
    return np.where(rows["amount"] == 0, special.expit(second), special.expit(-second) * positive)


def chosen(rows, first, second):
    odds = np.where(rows["choice"] == "bus", 1.0, np.exp(np.where(rows["choice"] == "car", first, second)))
    return odds / (1 + np.exp(first) + np.exp(second))


def pair(rows, first, second):
    given = stats.norm.pdf(rows["b"], second + 0.8 * (rows["a"] - first), 0.8 * np.sqrt(0.75))
    return stats.norm.pdf(rows["a"], first, 0.5) * np.where(np.isnan(rows["b"]), 1.0, given)


def mixed(rows, first, second):
    return stats.norm.pdf(rows["a"], first, 0.5) * stats.bernoulli.pmf(rows["event"], special.expit(second))


def decay(rows, first, second):
    return (3 + first) * np.exp(-np.exp(second) * rows["t"])


def without_zeros(rows, first, second):
    return np.exp(first) * special.expit(-second)


CASES = {
    "zero": Case(
        {"formula": f"count {BAR}", "family": "poisson", "zero": PLAIN}, ("", "zero"), inflated, without_zeros
    ),
    "hurdle": Case(
        {"formula": f"amount {BAR}", "family": "gamma", "hurdle": PLAIN},
        ("", "zero"),
        hurdle,
        without_zeros,
        (("alpha", 4.0),),
    ),
    "dispersion": Case(
        {"formula": f"noisy {BAR}", "dispersion": PLAIN},
        ("", "log_sigma"),
        lambda rows, first, second: stats.norm.pdf(rows["noisy"], first, np.exp(second)),
        lambda rows, first, second: first,
    ),
    "categories": Case(
        {"formula": "choice ~ x + (1 | g)", "family": "categorical"},
        ("car", "foot"),
        chosen,
        lambda rows, first, second: chosen({"choice": "foot"}, first, second),
        (("foot(x)", 0.0),),
        "foot",
    ),
    "mvbind": Case(
        {"formula": f"mvbind(a, b) {BAR}"},
        ("a", "b"),
        pair,
        lambda rows, first, second: second + 0 * first,
        (("b(x)", 0.0), ("sigma(a)", 0.5), ("sigma(b)", 0.8), ("rescor(a,b)", 0.5)),
        "b",
    ),
    "two families": Case(
        {"formula": [f"a {BAR}", f"event {BAR}"], "family": ["gaussian", "binomial"]},
        ("a", "event"),
        mixed,
        lambda rows, first, second: special.expit(second + 0 * first),
        (("event(x)", 0.0), ("sigma(a)", 0.5)),
        "event",
    ),
    "curve": Case(
        {"formula": "decay ~ (3 + top) * exp(-exp(rate) * t)", "nonlinear": {"top": BAR, "rate": PLAIN}},
        ("top", "rate"),
        lambda rows, first, second: stats.norm.pdf(rows["decay"], decay(rows, first, second), 0.6),
        decay,
        (("sigma", 0.6),),
    ),
}


def held(case):
    def named(predictor, term="Intercept"):
        return f"{predictor}({term})" if predictor else term

    first, second = map(named, case.names)
    values = {first: 1.0, named(case.names[0], "x"): 0.4, second: -0.5, f"cor({first},{second}|g)": 0.4}
    values |= {f"sd({first}|g)": 0.6, f"sd({second}|g)": 0.5, **dict(case.others)}
    return vbglmm.Priors({name: Fixed(value) for name, value in values.items()})


def on_grid(function, table):
    """A row for each of the table's, and a column for each point."""
    rows = {name: column.to_numpy()[:, None] for name, column in table.items()}
    return function(rows, 1.0 + 0.4 * rows["x"] + GRID[:, 0], -0.5 + GRID[:, 1])


def means_of(table, case):
    return (table["mean"] if case.column is None else table["mean"][case.column]).to_numpy()


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def log_likelihoods(case, study):
    """Those of each group at each point."""
    with np.errstate(divide="ignore"):
        return pd.DataFrame(np.log(on_grid(case.density, study))).groupby(study["g"]).sum().to_numpy()


@pytest.fixture(scope="module", params=["quadrature", "nuts"])
def fit(request, case, study):
    method = "nuts" if request.param == "nuts" else vbglmm.Structured(fallback=False)
    return vbglmm.fit(data=study, priors=held(case), method=method, **case.arguments)


def test_the_effects_and_the_rows_means(case, fit, study, log_likelihoods):
    weights = special.softmax(log_likelihoods + np.log(PRIOR), axis=1)
    means = weights @ GRID
    sds = np.sqrt(weights @ GRID**2 - means**2)
    effects = fit.ranef().sort_values("level", kind="stable")
    np.testing.assert_allclose((effects["mean"] - means.ravel()) / sds.ravel(), 0.0, atol=0.12)
    np.testing.assert_allclose(effects["sd"], sds.ravel(), rtol=0.1)

    values, by_row = on_grid(case.mean, study), weights[study["g"]]
    expected = np.sum(by_row * values, axis=1)
    spreads = np.sqrt(np.sum(by_row * values**2, axis=1) - expected**2)
    np.testing.assert_allclose((means_of(fit.predict(study), case) - expected) / spreads, 0.0, atol=0.15)


def test_the_mean_of_new_groups_and_of_the_population(case, fit, study):
    rows = study.head(6).assign(g=99)
    values = on_grid(case.mean, rows)
    spreads = np.sqrt(values**2 @ PRIOR - (values @ PRIOR) ** 2)
    np.testing.assert_allclose((means_of(fit.predict(rows), case) - values @ PRIOR) / spreads, 0.0, atol=0.08)
    marginal = means_of(fit.predict(rows, effects="marginal"), case)
    np.testing.assert_allclose(marginal, values @ PRIOR, rtol=0.01, atol=0.003)

    averages = fit.marginal_means({"x": [1.0]})["mean"]
    found = averages if case.column is None else averages[[case.column in labels for labels in averages.index]]
    np.testing.assert_allclose(found, np.mean(on_grid(case.mean, study.assign(x=1.0)) @ PRIOR), rtol=0.01)


def test_the_score_of_held_out_groups(case, study, log_likelihoods):
    fit = vbglmm.fit(data=study, priors=held(case), method=vbglmm.Structured(fallback=False), **case.arguments)
    expected = special.logsumexp(log_likelihoods + np.log(PRIOR), axis=1).sum() / 2  # a fold's, on average
    assert vbglmm.compare({"held": fit}, folds=2)["lpds"].iloc[0] == pytest.approx(expected, abs=0.05)


def test_a_missing_response_is_predicted_from_the_rows_other(study):
    case = CASES["mvbind"]
    fit = vbglmm.fit(data=study, priors=held(case), **case.arguments)
    weights = pd.DataFrame(on_grid(pair, study)).groupby(study["g"]).prod().to_numpy() * PRIOR
    rows = study[study["b"].isna()]
    weights = (weights / weights.sum(axis=1, keepdims=True))[rows["g"]]
    centres = on_grid(lambda rows, first, second: second + 0.8 * (rows["a"] - first), rows)
    means = np.sum(weights * centres, axis=1)
    sds = np.sqrt(np.sum(weights * centres**2, axis=1) - means**2 + 0.48)

    found = fit.predict(rows, kind="response")
    np.testing.assert_allclose(found["mean"]["b"], means, atol=0.05)
    np.testing.assert_allclose(found["sd"]["b"], sds, rtol=0.05)
