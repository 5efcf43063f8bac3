import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def clinic():
    """Sixty patients in two arms at ten sites, of whom some drop out. The errors are AR(1), with a rho of 0.6."""
    generator = np.random.default_rng(0)
    id, week = np.divmod(np.arange(240), 4)
    errors = generator.multivariate_normal(np.zeros(4), 4.0 * 0.6 ** np.abs(np.subtract.outer(range(4), range(4))), 60)
    table = pd.DataFrame({"id": id, "week": week, "site": id // 6, "arm": np.where(id % 2, "drug", "placebo")})
    table = table.assign(visit=[f"w{each}" for each in week], x=generator.normal(size=240))
    table["day"] = 7.0 * week + generator.uniform(0.0, 3.0, 240)
    table["y"] = 10.0 + 0.5 * table["x"] + 0.6 * week * (id % 2) + errors.ravel()
    return table[week <= generator.choice([1, 2, 3], 60, p=[0.1, 0.2, 0.7])[id]].reset_index(drop=True)


@pytest.fixture(scope="session")
def region():
    """Two rows at each of 64 sites, which are also the areas of a grid, with a response for each family."""
    generator = np.random.default_rng(0)
    area = np.arange(128) // 2
    u, v = np.array(np.divmod(area, 8)) + generator.uniform(-0.3, 0.3, (2, 64))[:, area]
    table = pd.DataFrame({"area": area, "u": u, "v": v, "x": generator.normal(size=128), "f": np.tile(["p", "q"], 64)})
    table = table.assign(a=area // 4, b=generator.integers(16, size=128))
    eta = 0.5 * table["x"].to_numpy() + np.sin(0.7 * u) + 0.7 * np.cos(0.8 * v)
    noise = generator.normal(size=128)
    return table.assign(
        real=eta + 0.5 * noise,
        count=generator.poisson(np.exp(1.0 + eta)),
        binary=(eta + noise > 0.0).astype(int),
        positive=np.exp(eta + 0.5 * noise),
        share=1.0 / (1.0 + np.exp(-eta - 0.5 * noise)),
        grade=1 + np.searchsorted([-0.8, 0.0, 0.8], eta + 0.7 * noise),
    )


@pytest.fixture(scope="session")
def neighbours():
    """The pairs of areas that share a side in that grid."""
    grid = np.arange(64).reshape(8, 8)
    return pd.DataFrame({"a": np.append(grid[1:], grid[:, 1:]), "b": np.append(grid[:-1], grid[:, :-1])})
