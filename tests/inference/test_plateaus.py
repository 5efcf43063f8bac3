"""Formulas for the zeros and the dispersion, whose posteriors have plateaus, against quadrature cell by cell."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.priors import Fixed, Normal

LEVELS = [0.025, 0.16, 0.5, 0.84, 0.975]
KNOWN_RATE = vbglmm.Priors({"Intercept": Normal(1.0, 1e-3), "sd(Intercept|g)": Fixed(1e-3)})


def counts(cells, rows=60):
    """Every third cell has no extra zeros."""
    generator = np.random.default_rng(cells)
    cell = np.repeat(np.arange(cells), rows)
    y = generator.poisson(np.e, len(cell)) * (generator.random(len(cell)) > 0.15 * (cell % 3))
    return pd.DataFrame(
        {"y": y, "f": pd.Categorical(cell), "g": np.arange(len(cell)) % 5, "a": cell % 2, "b": cell // 2}
    )


def exact_logits(data, argument):
    """With a known rate, the cells are independent both in the prior and in the likelihood."""
    grid, table = np.linspace(-70.0, 20.0, 18_001), {}
    at_zero = np.exp(-np.e) * (argument == "zero")
    for cell, y in data.groupby("f", observed=True)["y"]:
        zero = special.expit(grid) + special.expit(-grid) * at_zero
        values = (y == 0).sum() * np.log(zero) + (y > 0).sum() * special.log_expit(-grid)
        masses = special.softmax(values + stats.norm.logpdf(grid, 0.0, 2.5 * np.sqrt(len(data) / len(y))))
        table[cell] = np.interp(LEVELS, masses.cumsum(), grid)
    return pd.DataFrame(table, LEVELS)


@pytest.mark.parametrize(
    ("cells", "argument", "formula"),
    [
        (3, "zero", "~ f"),
        (24, "zero", "~ f"),
        (6, "zero", "~ 0 + f"),
        (8, "zero", "~ C(a) * C(b)"),
        (8, "zero", "~ C(a, contr.sum) * C(b, contr.helmert)"),
        (24, "hurdle", "~ f"),
    ],
)
def test_each_cells_logit_has_its_exact_posterior(cells, argument, formula):
    data = counts(cells)
    if argument == "hurdle":
        data["y"] += data["f"] == 4  # a cell with no zeros at all
    # Among so many cells, some have a plateau that is seldom visited. Over seeds, the error at their lower ends has an
    # SD of 0.08 with 2,000 draws a chain, and of 0.05 with 10,000. Rounding differs by processor, and acts as a seed.
    method = vbglmm.NUTS(draws=15_000) if (cells, argument) == (24, "zero") else "structured"
    fit = vbglmm.fit("y ~ 1 + (1 | g)", data, "poisson", priors=KNOWN_RATE, method=method, **{argument: formula})
    matrix = formulaic.model_matrix(formula, data.drop_duplicates("f"))
    logits = fit.draws(20_000).filter(like="zero(").to_numpy() @ matrix.to_numpy().T
    # An interval's end is loose on a plateau, so compare the probabilities below the exact quantiles.
    below = (logits <= exact_logits(data, argument).to_numpy()[:, None]).mean(axis=1)
    assert fit.converged
    assert np.abs(special.ndtri(below) - special.ndtri(LEVELS)[:, None]).max() < 0.15


def test_the_dispersions_prior_is_the_same_in_any_coding(assert_same):
    data = counts(4, 12).assign(y=lambda table: np.random.default_rng(0).normal(0.0, 1.0 + table["b"]))
    fits = [vbglmm.fit("y ~ 1 + (1 | g)", data, dispersion=formula) for formula in ("~ C(b)", "~ I(2 * b - 1)")]
    assert fits[0].elbo == pytest.approx(fits[1].elbo, abs=0.05)
    assert_same(*(fit.predict(data.drop_duplicates("f"), kind="dispersion") for fit in fits))
