"""Simulates the data behind the references in tests/reference whose names start with "hard_".

python benchmarks/accuracy/hard_cases.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit


def nested_binary(generator):
    """One or two binary rows in each inner group."""
    inner = np.repeat(np.arange(600), generator.integers(1, 3, 600))
    outer, x = inner // 8, generator.normal(size=len(inner)).round(2)
    eta = -1.0 + 0.8 * x + generator.normal(0, 2.0, 600)[inner] + generator.normal(0, 1.2, 75)[outer]
    return pd.DataFrame({"y": generator.binomial(1, expit(eta)), "x": x, "a": outer, "b": inner})


def six_groups(generator):
    """A 3 x 3 covariance from six groups, with a Gaussian response y and a count."""
    group, level = np.repeat(np.arange(6), 12), np.tile(np.arange(3), 24)
    effect = generator.multivariate_normal(np.zeros(3), 0.3 * (np.eye(3) + 1.0), 6)[group, level] + 0.4 * level
    y, count = (effect + generator.normal(0, 0.3, 72)).round(2), generator.poisson(np.exp(1.0 + effect))
    return pd.DataFrame({"y": y, "count": count, "f": np.array(list("abc"))[level], "g": group})


def crossed_binary(generator):
    """Six binary rows in each level of both factors."""
    one = np.repeat(np.arange(60), 6)
    two, x = generator.permutation(one), generator.integers(0, 2, 360)
    eta = 0.8 - 1.5 * x + generator.normal(0, 1.3, 60)[one] + generator.normal(0, 1.3, 60)[two]
    return pd.DataFrame({"y": generator.binomial(1, expit(eta)), "x": x, "a": one, "b": two})


def rare_counts(generator):
    """Level c has no events, and level d two."""
    group, level = np.repeat(np.arange(20), 8), np.tile(np.arange(4), 40)
    y = generator.poisson(np.exp(0.3 * (level == 1) + generator.normal(0, 0.6, 20)[group])) * (level < 2)
    y[[3, 43]] = 1
    return pd.DataFrame({"y": y, "f": np.array(list("abcd"))[level], "g": group})


def proportions(generator):
    """A U-shaped beta response, whose likelihood is not log-concave."""
    group, x = np.repeat(np.arange(25), 4), generator.normal(size=100).round(2)
    mean = expit(-0.5 + 0.5 * x + generator.normal(0, 0.7, 25)[group])
    return pd.DataFrame({"y": generator.beta(2 * mean, 2 - 2 * mean).clip(1e-6, 1 - 1e-6).round(7), "x": x, "g": group})


def four_slopes(generator):
    """Four correlated effects a group, from sixteen binary rows."""
    group, x = np.repeat(np.arange(40), 16), generator.choice([-1, 1], (640, 3))
    effects = generator.normal(0, [1.2, 0.7, 0.5, 0.2], (40, 4))[group]
    eta = 0.5 + effects[:, 0] + ((effects[:, 1:] + np.array([0.5, -0.3, 0.0])) * x).sum(axis=1)
    return pd.DataFrame({"y": generator.binomial(1, expit(eta)), "u": x[:, 0], "v": x[:, 1], "w": x[:, 2], "g": group})


def far_slope(generator):
    """A covariate so far from zero that an intercept and an uncorrelated slope explain the same variation."""
    group, x = np.repeat(np.arange(30), 8), generator.normal(10, 1, 240).round(2)
    y = 0.5 * x + generator.normal(size=30)[group] + generator.normal(size=240)
    return pd.DataFrame({"y": y.round(2), "x": x, "g": group})


if __name__ == "__main__":
    for simulate in (nested_binary, six_groups, crossed_binary, rare_counts, proportions, four_slopes, far_slope):
        simulate(np.random.default_rng(1)).to_csv(Path(sys.argv[1]) / f"{simulate.__name__}.csv", index=False)
