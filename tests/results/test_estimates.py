import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm.findings import failure


def errors(table, expected):
    """In the expected SDs."""
    expected = np.asarray(expected)
    return np.abs(table[["mean", "sd", "lower", "upper"]].to_numpy() - expected) / expected[:, 1:2]


def test_fixed_and_random_effects_match_dense_algebra(exact):
    fit, summarise, groups = exact
    expected = [summarise(row) for row in np.eye(groups + 2)]
    assert errors(fit.fixef(), expected[:2]).max() < 0.05
    assert errors(fit.ranef(), expected[2:]).max() < 0.12


@pytest.mark.parametrize("name", ["sleepstudy", "six_cities", "warped"])
def test_tables_agree_with_many_draws(classic, warped, name):
    fit = (warped if name == "warped" else classic(name))[0]
    draws, table = fit.draws(100_000, seed=3), pd.concat([fit.fixef(0.9), fit.varcorr(0.9)])
    assert list(table.index) == list(draws.columns)
    assert errors(table, np.column_stack([draws.mean(), draws.std(), draws.quantile([0.05, 0.95]).T])).max() < 0.05
    covariance, sd = fit.vcov(), fit.fixef()["sd"].to_numpy()
    assert np.abs((covariance - draws[covariance.index].cov()).to_numpy() / np.outer(sd, sd)).max() < 0.03


def test_draws_follow_the_seed(classic):
    fit = classic("cbpp")[0]
    assert fit.draws(5, seed=1).equals(fit.draws(5, seed=1))
    assert not fit.draws(5, seed=1).equals(fit.draws(5, seed=2))


def test_coef_adds_each_levels_effects(classic):
    fit = classic("sleepstudy")[0]
    effects = fit.ranef().pivot(index="level", columns="term", values="mean")
    expected = effects + fit.fixef()["mean"]
    coefficients = fit.coef()["Subject"]
    np.testing.assert_allclose(coefficients, expected.loc[coefficients.index, coefficients.columns])
    assert coefficients.loc[308].to_numpy() == pytest.approx([253.66, 19.67], rel=0.01)  # lme4


def test_a_term_that_is_only_random_has_a_coefficient(classic):
    fit = vbglmm.fit("Reaction ~ 1 + (0 + Days | Subject)", classic("sleepstudy")[1])
    np.testing.assert_allclose(fit.coef()["Subject"]["Days"], fit.ranef()["mean"])


@pytest.mark.parametrize("formula", ["seizures ~ time", "seizures ~ 0 + (1 | id)"])
def test_models_without_one_of_the_parts(classic, formula, tmp_path):
    data = classic("epilepsy")[1]
    vbglmm.fit(formula, data, family="poisson").save(tmp_path / "fit")
    fit, mixed = vbglmm.load(tmp_path / "fit"), "|" in formula
    assert (len(fit.fixef()), len(fit.vcov()), len(fit.varcorr()), len(fit.ranef())) == (
        (0, 0, 1, 59) if mixed else (2, 2, 0, 0)
    )
    assert ("Random effects" in str(fit.summary())) == mixed
    assert fit.fitted().mean() == pytest.approx(data["seizures"].mean(), rel=0.02)
    for table in (
        fit.predict(data, kind="response", effects="marginal"),
        fit.simulate(2),
        fit.r2(),
        fit.marginal_means(),
    ):
        assert np.isfinite(table.to_numpy()).all()


@pytest.mark.parametrize(("family", "name"), [("gaussian", "sigma"), ("negativebinomial", "alpha"), ("beta", "kappa")])
def test_a_familys_parameters_are_not_printed_as_random_effects(simulated, family, name):
    fit = simulated(family)[0]
    sections = {text.split(":")[0]: text for text in str(fit.summary()).split("\n\n")}
    assert name in sections["Family parameters"]
    assert name not in sections["Random effects"]
    assert name in fit.varcorr().index


def test_summary_is_in_lme4s_order_and_shows_the_numbers(classic):
    fit = classic("epilepsy")[0]
    text = str(fit.summary(0.9, priors=True))
    marks = [
        "poisson (log)",
        "Formula",
        "solver",
        "Random effects",
        "295, groups: id, 59",
        "Fixed effects",
        "Rate ratios",
        "Priors",
    ]
    assert [text.index(mark) for mark in marks] == sorted(text.index(mark) for mark in marks)
    assert " 5%" in text and " 95%" in text and fit.priors["time"] in text
    row = next(line for line in text.splitlines() if line.startswith(" time "))
    assert [float(word) for word in row.split()[1:]] == pytest.approx(fit.fixef(0.9).loc["time"].tolist(), abs=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1e6, 1e14])
def test_summary_keeps_its_digits_in_any_units(classic, unit):
    fit = vbglmm.fit("Yield ~ (1 | Batch)", classic("dyestuff")[1].assign(Yield=lambda data: data["Yield"] * unit))
    row = next(line for line in str(fit.summary()).splitlines() if line.startswith(" Intercept"))
    table = fit.fixef().iloc[0]
    assert [float(word) for word in row.split()[1:]] == pytest.approx(table.tolist(), abs=0.02 * table["sd"])


def test_summary_names_the_success_the_dropped_rows_and_the_problems(classic):
    data = classic("six_cities")[1].assign(wheeze=lambda data: data["wheeze"].map({0: "no", 1: "yes"}))
    fit = vbglmm.fit("wheeze ~ age", data.assign(age=data["age"].mask(data.index < 3)), family="binomial")
    assert "success is 'yes'" in str(fit.summary()) and "3 rows dropped" in str(fit.summary())
    failed = vbglmm.Fit(
        design=fit.design, posterior=fit._posterior.with_findings(failure("It stalled.")), options=fit._options
    )
    assert "NOT CONVERGED: It stalled." in str(failed.summary())
    assert "NOT CONVERGED" in failed.summary()._repr_html_() and "NOT CONVERGED" in repr(failed)


def test_level_names_stay_text_in_html(classic):
    data = classic("sleepstudy")[1].assign(f=np.resize(["!", "<script>alert(1)</script>", "$a_b$"], 180))
    page = vbglmm.fit("Reaction ~ f + (1 | Subject)", data).summary(priors=True)._repr_html_()
    assert "<table>" in page and "<script>" not in page and "&lt;script&gt;" in page and "$a_b$" not in page


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.fixef(95), "prob"),
        (lambda fit: fit.summary(float("nan")), "prob"),
        (lambda fit: fit.draws(0), "n must"),
        (lambda fit: fit.draws(seed=None), "seed"),
        (lambda fit: fit.predict(kind="responce"), "Did you mean 'response'"),
        (lambda fit: fit.predict(effects="none"), "conditional"),
        (lambda fit: fit.predict(offset=[1.0]), "newdata"),
        (lambda fit: fit.residuals("working"), "pearson"),
        (lambda fit: fit.simulate(2.5), "n must"),
        (lambda fit: fit.ratios(), "identity"),
    ],
)
def test_bad_arguments(classic, call, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        call(classic("dyestuff")[0])
