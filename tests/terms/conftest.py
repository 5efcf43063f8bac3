import numpy as np
import pandas as pd
import pytest

import vbglmm


@pytest.fixture(scope="session")
def relationship():
    """The additive relationship matrix by the tabular method, for parents that come before their offspring."""

    def compute(table):
        place = {name: number for number, name in enumerate(table["id"])}
        A = np.zeros((len(table) + 1,) * 2)
        for one, (sire, dam) in enumerate(zip(table["sire"], table["dam"], strict=True)):
            sire, dam = place.get(sire, -1), place.get(dam, -1)
            A[one, :one] = A[:one, one] = (A[sire, :one] + A[dam, :one]) / 2
            A[one, one] = 1.0 + A[sire, dam] / 2
        return pd.DataFrame(A[:-1, :-1], table["id"], table["id"])

    return compute


@pytest.fixture(scope="session")
def herd():
    """A small closed population, so that it is inbred. Some dams are unknown, and one animal is selfed."""
    generator = np.random.default_rng(1)
    rows = [(f"a{one}", None, None) for one in range(8)]
    for one in range(8, 60):
        sire, dam = generator.choice(np.arange(max(one - 14, 0), one), 2, replace=False)
        rows.append((f"a{one}", f"a{sire}", f"a{sire}" if one == 30 else None if one % 11 == 0 else f"a{dam}"))
    return pd.DataFrame(rows, columns=["id", "sire", "dam"])


@pytest.fixture(scope="session")
def context(herd, relationship):
    return {"A": relationship(herd), "P": vbglmm.pedigree(herd)}


@pytest.fixture(scope="session")
def study(herd, relationship):
    """Shuffled rows of 12 series with gaps and some repeated times, on animals of which a few have no rows."""
    generator = np.random.default_rng(2)
    table = pd.DataFrame([(g, t) for g in range(12) for t in range(16)], columns=["g", "t"])
    table = table.sample(frac=0.9, replace=True, random_state=0).reset_index(drop=True)
    count = len(table)
    series = generator.multivariate_normal(np.zeros(16), 0.7 ** np.abs(np.subtract.outer(*[np.arange(16)] * 2)), 12)
    animal, value = generator.integers(5, 55, count), np.linalg.cholesky(relationship(herd)) @ generator.normal(size=60)
    table = table.assign(
        id=herd["id"].to_numpy()[animal],
        mate=herd["id"].to_numpy()[generator.integers(0, 20, count)],
        x=generator.uniform(0.0, 6.0, count),
        f=generator.choice(["a", "b", "c"], count),
    )
    eta = np.sin(table["x"]) + 0.8 * series[table["g"], table["t"]] + 0.5 * value[animal]
    return table.assign(y=eta + 0.5 * generator.normal(size=count), count=generator.poisson(np.exp(1.0 + 0.6 * eta)))
