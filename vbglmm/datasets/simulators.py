"""The two simulation designs of Nott, Tran, Kuk and Kohn. Both have the fixed effects -1.5 and 2.5."""

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.checks import check_count


def _predictor(x: Floats, group: Integers, variance: float, generator: np.random.Generator) -> Floats:
    return -1.5 + 2.5 * x + generator.normal(0.0, np.sqrt(variance), group[-1] + 1)[group]


def simulate_logistic(groups: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Eight binary `y` for each `id`: logit P(y = 1) = -1.5 + 2.5 x1 + b, with x1 = 1/8, ..., 1 and b ~ N(0, 1.5).

    `x2` and `z1` are uniform on {-1, 0, 1} and have no effect. They are decoys for model selection.
    """
    generator = np.random.default_rng(check_count("seed", seed, 0))
    group = np.repeat(np.arange(check_count("groups", groups)), 8)
    x1 = np.tile(np.arange(1, 9) / 8, groups)
    y = generator.binomial(1, special.expit(_predictor(x1, group, 1.5, generator)))
    x2, z1 = generator.integers(-1, 2, (2, len(group)))
    return pd.DataFrame({"id": group, "x1": x1, "x2": x2, "z1": z1, "y": y})


def simulate_poisson(groups: int = 200, *, seed: int = 0) -> pd.DataFrame:
    """Five counts `y` for each `id`: log E[y] = -1.5 + 2.5 x + b, with x uniform on (0, 1) and b ~ N(0, 0.2)."""
    generator = np.random.default_rng(check_count("seed", seed, 0))
    group = np.repeat(np.arange(check_count("groups", groups)), 5)
    x = generator.random(len(group))
    return pd.DataFrame({"id": group, "x": x, "y": generator.poisson(np.exp(_predictor(x, group, 0.2, generator)))})
