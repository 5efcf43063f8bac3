import numpy as np
import pandas as pd
import pytest
from scipy import special


@pytest.fixture(scope="session")
def make_study():
    """Shuffled rows of groups `g`, crossed with `h`, whose responses each depend on two predictors."""

    def make(groups, size=8):
        generator = np.random.default_rng(3)
        count = groups * size
        g, h = np.arange(count) // size, generator.integers(0, 7, count)
        x, t = generator.normal(size=count), generator.uniform(0.0, 4.0, count)
        effects = generator.multivariate_normal([0.0, 0.0], [[0.36, 0.12], [0.12, 0.25]], groups)[g].T
        first, second = 1.0 + 0.4 * x + effects[0], -0.5 + effects[1]
        errors = generator.multivariate_normal([0.0, 0.0], [[0.25, 0.2], [0.2, 0.64]], count).T
        is_zero = generator.random(count) < special.expit(second)
        utilities = np.array([np.zeros(count), first, second]) + generator.gumbel(size=(3, count))
        columns = {
            "g": g,
            "h": h,
            "x": x,
            "t": t,
            "arm": generator.choice(["control", "treated"], count),
            "count": generator.poisson(np.exp(first)) * ~is_zero,
            "amount": generator.gamma(4.0, np.exp(first) / 4.0) * ~is_zero,
            "noisy": first + np.exp(second) * generator.normal(size=count),
            "choice": np.array(["bus", "car", "foot"])[utilities.argmax(axis=0)],
            "a": first + errors[0],
            "b": np.where(generator.random(count) < 0.2, np.nan, second + errors[1]),
            "event": is_zero.astype(int),
            "decay": (3.0 + first) * np.exp(-np.exp(second) * t) + 0.5 * errors[0],
        }
        return pd.DataFrame(columns).sample(frac=1.0, random_state=0).reset_index(drop=True)

    return make


@pytest.fixture(scope="session")
def study(make_study):
    return make_study(30)


@pytest.fixture(scope="session")
def assert_near():
    """Two tables have the same means and widths, to within the error of a few thousand draws."""

    def check(found, expected, gap=0.15, width=0.15):
        assert len(found) == len(expected) > 0
        means, sds, lowers, uppers = (
            np.array([found[name], expected[name]]) for name in ("mean", "sd", "lower", "upper")
        )
        np.testing.assert_allclose((means[0] - means[1]) / sds[1], 0.0, atol=gap)
        np.testing.assert_allclose(*(uppers - lowers), rtol=width)

    return check
