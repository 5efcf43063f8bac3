"""The models on which speed is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Workload:
    """A model, in parts because gpboost takes no formula. `source` names a data set or simulates one."""

    source: str | Callable[[], pd.DataFrame]
    family: str
    response: str
    fixed: str
    groups: tuple[str, ...]
    slope: str | None = None
    exposure: str | None = None

    @property
    def formula(self) -> str:
        offset = [f"offset(log({self.exposure}))"] if self.exposure else []
        bars = [f"({f'1 + {self.slope}' if self.slope else 1} | {group})" for group in self.groups]
        return f"{self.response} ~ {' + '.join([self.fixed, *offset, *bars])}"

    def data(self, skin: str | None = None) -> pd.DataFrame:
        from vbglmm import datasets

        if callable(self.source):
            return self.source()
        frame = pd.read_csv(skin) if self.source == "skin" else datasets.load(self.source)
        return frame.assign(y=frame["r2"].eq("Y").astype(int)) if self.source == "verbagg" else frame


def _bernoulli(generator: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return (generator.logistic(size=len(eta)) < eta).astype(int)


def logit_intercept(rows: int = 1_000_000) -> pd.DataFrame:
    """Groups of eight, as in the paper's logistic simulation, with three normal covariates added."""
    generator, (group, visit) = np.random.default_rng(1), np.divmod(np.arange(rows), 8)
    columns = {"id": group, "t": (visit + 1) / 8} | {name: generator.normal(size=rows) for name in ("x1", "x2", "x3")}
    eta = np.sqrt(1.5) * generator.normal(size=group[-1] + 1)[group]
    eta += 2.5 * columns["t"] + 0.5 * columns["x1"] - 0.3 * columns["x2"] - 1.5
    return pd.DataFrame(columns | {"y": _bernoulli(generator, eta)}, copy=False)


def poisson_slope(rows: int = 200_000) -> pd.DataFrame:
    """Groups of five, whose intercepts and slopes have variances 0.5 and 0.3 and covariance -0.15."""
    generator, (group, visit) = np.random.default_rng(2), np.divmod(np.arange(rows), 5)
    intercept = np.sqrt(0.5) * generator.normal(size=group[-1] + 1)
    slope = 0.4 - 0.3 * intercept + np.sqrt(0.255) * generator.normal(size=len(intercept))
    t, x = visit / 4, generator.normal(size=rows)
    counts = generator.poisson(np.exp(intercept[group] + slope[group] * t + 0.3 * x))
    return pd.DataFrame({"id": group, "t": t, "x": x, "y": counts})


def logit_crossed(rows: int = 200_000) -> pd.DataFrame:
    """Random pairs of 5,000 users and 300 items."""
    generator = np.random.default_rng(3)
    frame = pd.DataFrame({"x": generator.normal(size=rows)})
    eta = 0.5 * (frame["x"].to_numpy() - 1.0)
    for name, levels, sd in (("user", 5000, 1.0), ("item", 300, 0.7)):
        frame[name] = generator.choice(levels, rows)
        eta += sd * generator.normal(size=levels)[frame[name]]
    return frame.assign(y=_bernoulli(generator, eta))


def ratings(rows: int, users: int, items: int, binary: bool = False) -> pd.DataFrame:
    """Users and items whose shares of the rows are lognormal, so that a few have very many."""
    generator = np.random.default_rng(4)
    frame = pd.DataFrame({"x": generator.normal(size=rows)})
    eta = 0.5 * (frame["x"].to_numpy() - 1.0)
    for name, levels, inequality, sd in (("user", users, 1.0, 1.0), ("item", items, 1.3, 0.7)):
        shares = np.exp(inequality * generator.normal(size=levels))
        frame[name] = generator.choice(levels, rows, p=shares / shares.sum())
        eta += sd * generator.normal(size=levels)[frame[name]]
    return frame.assign(y=_bernoulli(generator, eta) if binary else eta + generator.normal(size=rows))


# Too large for an exact factor, so only gpboost is timed beside these.
LARGE_CROSSED = {
    name: Workload(partial(ratings, *sizes, family == "binomial"), family, "y", "x", ("user", "item"))
    for name, family, sizes in (
        ("ratings_small", "binomial", (200_000, 10_000, 4_000)),
        ("ratings", "gaussian", (1_000_000, 100_000, 50_000)),
        ("ratings_binary", "binomial", (1_000_000, 100_000, 50_000)),
    )
}
WORKLOADS = {
    "epilepsy": Workload("epilepsy", "poisson", "seizures", "time * treatment", ("id",), exposure="weeks"),
    "six_cities": Workload("six_cities", "binomial", "wheeze", "age + smoke", ("id",)),
    "skin": Workload("skin", "poisson", "y", "age + skin + gender + exposure", ("id",)),
    "skin_slope": Workload("skin", "poisson", "y", "age + skin", ("id",), slope="year"),
    "verbagg": Workload("verbagg", "binomial", "y", "Anger + Gender + btype + situ", ("id", "item")),
    "insteval": Workload("insteval", "gaussian", "y", "service", ("s", "d")),
    "logit_crossed": Workload(logit_crossed, "binomial", "y", "x", ("user", "item")),
    "poisson_slope": Workload(poisson_slope, "poisson", "y", "t + x", ("id",), slope="t"),
    "logit_intercept": Workload(logit_intercept, "binomial", "y", "t + x1 + x2 + x3", ("id",)),
} | LARGE_CROSSED
