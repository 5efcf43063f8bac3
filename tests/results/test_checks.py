"""Quantile residuals and `check`, on data whose true model is known."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.results.adequacy import checks

ROWS = 1200
COUNTS = "cbind(y, 10 - y)"


def pairs(seed=0, rows=ROWS):
    """Two rows a group, where the effects adapt most to the noise. Returns a generator, the table and η."""
    random = np.random.default_rng(seed)
    x, g = random.normal(size=rows), np.arange(rows) // 2
    data = pd.DataFrame({"x": x, "g": g, "w": random.uniform(0.1, 4.0, rows)})
    return random, data, 0.4 * x + random.normal(0.0, 0.5, rows // 2)[g]


def zeros(random):
    return random.random(ROWS) > 0.2


def censor(random, time):
    limit = random.exponential(2.0, ROWS)
    return {"y": np.minimum(time, limit), "event": time < limit}


RIGHT = {
    "weights": (lambda r, d, eta: r.normal(eta, d["w"] ** -0.5), "y", "gaussian", {"weights": "w"}),
    "se": (lambda r, d, eta: r.normal(eta, d["w"]), "y", "gaussian", {"se": "w"}),
    "poisson": (lambda r, d, eta: r.poisson(3 * np.exp(eta)), "y", "poisson", {}),
    "binary": (lambda r, d, eta: r.binomial(1, special.expit(eta)), "y", "binomial", {}),
    "binomial": (lambda r, d, eta: r.binomial(10, special.expit(eta)), COUNTS, "binomial", {}),
    "gamma": (lambda r, d, eta: r.gamma(4.0, np.exp(eta)), "y", "gamma", {}),
    "lognormal": (lambda r, d, eta: r.lognormal(eta, 0.5), "y", "lognormal", {}),
    "student": (lambda r, d, eta: eta + r.standard_t(4, ROWS), "y", "student", {}),
    "ordinal": (lambda r, d, eta: np.digitize(r.logistic(eta), [-1, 0, 1]), "y", "ordinal", {}),
    "dispersion": (lambda r, d, eta: r.normal(eta, np.exp(d["x"] / 2)), "y", "gaussian", {"dispersion": "~ x"}),
    "zero": (lambda r, d, eta: r.poisson(4 * np.exp(eta)) * zeros(r), "y", "poisson", {"zero": "~ x"}),
    "hurdle": (lambda r, d, eta: r.poisson(9 * np.exp(eta)) * zeros(r), "y", "poisson", {"hurdle": "~ 1"}),
    "hurdle gamma": (lambda r, d, eta: r.gamma(4.0, np.exp(eta)) * zeros(r), "y", "gamma", {"hurdle": "~ 1"}),
    "censored": (lambda r, d, eta: censor(r, np.exp(eta) * r.weibull(2.0, ROWS)), "Surv(y, event)", "weibull", {}),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_model_has_uniform_residuals_and_passes(name):
    (draw, response, family, arguments), (random, data, eta) = RIGHT[name], pairs()
    drawn = draw(random, data, eta)
    data = data.assign(**(drawn if isinstance(drawn, dict) else {"y": drawn}))
    fit = vbglmm.fit(f"{response} ~ x + (1 | g)", data, family, **arguments)
    scores = special.ndtri(fit.residuals("quantile").to_numpy())
    assert stats.kstest(scores, "norm").pvalue > 0.005
    assert scores.var() == pytest.approx(1.0, abs=0.12)  # at the effects' means it would be as low as 0.6
    assert (result := fit.check()).passed, result
    assert "Next" not in str(result)


WRONG = {
    "overdispersed": (
        lambda r, m: r.negative_binomial(6, 6 / (6 + m)),
        "y",
        "poisson",
        "MUCH SPREAD",
        "negativebinomial",
    ),
    "underdispersed": (
        lambda r, m: r.binomial(np.ceil(2 * m).astype(int), 0.5),
        "y",
        "poisson",
        "LITTLE SPREAD",
        "wide",
    ),
    "inflated": (lambda r, m: r.poisson(2 * m) * zeros(r), "y", "negativebinomial", "MANY ZEROS", "zero="),
    "truncated": (lambda r, m: np.maximum(r.poisson(m), 1), "y", "poisson", "FEW ZEROS", "truncated_poisson"),
    "heavy": (lambda r, m: np.log(m) + r.standard_t(3, ROWS), "y", "gaussian", "HEAVY TAILS", "student"),
    "clustered": (lambda r, m: r.binomial(10, r.beta(m, 4)), COUNTS, "binomial", "MUCH SPREAD", "betabinomial"),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_model_is_told_its_fault_and_what_to_try(name):
    (draw, response, family, fault, advice), (random, data, eta) = WRONG[name], pairs()
    result = vbglmm.fit(f"{response} ~ x + (1 | g)", data.assign(y=draw(random, 3 * np.exp(eta))), family).check()
    findings, step = " ".join(str(result).split()).split("Next:")
    assert not result.passed
    assert fault in findings
    assert advice in step


def test_residuals_are_the_distribution_function_when_the_parameters_are_well_known():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"y": random.poisson(3.0, 40_000)})
    residuals = vbglmm.fit("y ~ 1", data, "poisson").residuals("quantile")
    below, up_to = stats.poisson.cdf([data["y"] - 1, data["y"]], data["y"].mean())
    assert np.all((below - 0.01 < residuals) & (residuals < up_to + 0.01))


def test_one_gross_error_is_named_by_its_label_and_is_not_blamed_on_dispersion():
    random, data, eta = pairs()
    data = data.assign(y=random.normal(eta), g=data["g"] // 10).set_axis([f"<r{row}>" for row in range(ROWS)])
    data.loc["<r3>", "x"], data.loc["<r77>", "y"] = np.nan, 60.0
    fit = vbglmm.fit("y ~ x + (1 | g)", data)
    result, residuals = fit.check(), fit.residuals("quantile")
    assert result.table["flagged"].to_dict() == {"dispersion": False, "outliers": True}
    assert result.outliers.index[0] == residuals.idxmax() == "<r77>"
    assert "&lt;r77&gt;" in result._repr_html_()
    assert residuals.index[residuals.isna()].tolist() == ["<r3>"]


def test_the_seed_fixes_the_results(classic):
    fit = classic("epilepsy")[0]
    assert fit.residuals("quantile", seed=1).equals(fit.residuals("quantile", seed=1))
    assert not fit.residuals("quantile", seed=1).equals(fit.residuals("quantile", seed=2))
    assert fit.check(seed=1).table.equals(fit.check(seed=1).table)


def test_a_table_of_frequencies_counts_each_row_that_many_times():
    counts = pd.DataFrame({"y": np.arange(12), "n": np.rint(4000 * stats.poisson.pmf(np.arange(12), 3.0))})
    result = vbglmm.fit("y ~ 1", counts, "poisson", weights="n").check()
    assert result.passed
    np.testing.assert_allclose(result.table.loc["zeros", ["observed", "expected"]].astype(float), 199.0, rtol=0.02)


def test_tails_of_a_count_are_the_binomials_when_the_fit_takes_nothing_away():
    tails = checks._count_tails(41.0, 30.0, 21.0, np.zeros(10))
    np.testing.assert_allclose(tails, [stats.binom.cdf(41, 100, 0.3), stats.binom.sf(40, 100, 0.3)])


def test_many_rows_take_little_memory_and_a_slight_fault_passes():
    random, data, _ = pairs(rows=200_000)
    data["y"] = random.negative_binomial(100, 100 / (100 + 3 * np.exp(0.4 * data["x"])))
    fit = vbglmm.fit("y ~ x", data, "poisson")
    tracemalloc.start()
    result, peak = fit.check(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert result.table.loc["dispersion", "p"] < 0.001
    assert result.passed
