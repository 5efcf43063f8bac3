import numpy as np
import pandas as pd
import pytest
from scipy import special


@pytest.fixture(params=["cholmod", "blocks"])
def solver(request):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    return request.param


@pytest.fixture
def make_model():
    """From a formula and data to the model that inference sees."""
    from vbglmm import Priors
    from vbglmm.families import get_family
    from vbglmm.formula import build_design
    from vbglmm.model.build import build_model, build_parameters

    def make(formula, data, family="gaussian", link=None, priors=None, **columns):
        family = get_family(family, link)
        design = build_design(formula, data, family=family, **columns)
        return build_model(
            design, build_parameters(design, design.specification.bound_formula.family, priors or Priors())
        )

    return make


@pytest.fixture(scope="session")
def make_panel():
    """Shuffled rows of groups `id` within groups `site`, with a response for each family."""

    def make(groups, size=6, seed=0):
        generator = np.random.default_rng(seed)
        group = np.repeat(np.arange(groups), size)
        x, effects = generator.normal(size=len(group)), generator.normal(size=(groups, 3))
        eta = -0.4 + 0.6 * x + 0.7 * effects[group, 0]
        nested, mean = eta + 0.6 * effects[group // 4, 1], special.expit(eta)
        columns = {
            "id": group,
            "site": group // 4,
            "x": x,
            "arm": generator.choice(["a", "b"], len(group)),
            "binary": generator.binomial(1, mean),
            "nested_binary": generator.binomial(1, special.expit(nested)),
            "count": generator.poisson(np.exp(eta + 0.4 * x * effects[group, 2])),
            "spread": generator.negative_binomial(2, 2 / (2 + np.exp(eta))),
            "positive": generator.gamma(3.0, np.exp(eta) / 3.0),
            "share": generator.beta(9 * mean, 9 * (1 - mean)).clip(1e-9, 1 - 1e-9),
            "real": nested + generator.normal(size=len(group)),
        }
        return pd.DataFrame(columns).sample(frac=1.0, random_state=seed).reset_index(drop=True)

    return make


@pytest.fixture(scope="session")
def assert_same():
    """Two tables, or two fits' parameters, agree within 0.1 posterior SDs and 10% in width."""

    def check(found, expected):
        if not isinstance(found, pd.DataFrame):
            assert found.converged
            found, expected = (pd.concat([fit.fixef(), fit.varcorr()]) for fit in (found, expected))
        assert found.index.equals(expected.index)
        columns = ["mean", "sd", "lower", "upper"]  # pandas' `max` skips NaN, so these must be missing alike
        assert np.array_equal(*(np.isfinite(table[columns]) for table in (found, expected)))
        assert ((found["mean"] - expected["mean"]).abs() / expected["sd"]).max() < 0.1
        assert ((found["upper"] - found["lower"]) / (expected["upper"] - expected["lower"]) - 1).abs().max() < 0.1

    return check
