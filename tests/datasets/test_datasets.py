from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

from vbglmm import datasets
from vbglmm.errors import VbglmmError


def test_every_file_is_credited_and_loads():
    files = {path.name.split(".")[0] for path in (Path(datasets.__file__).parent / "data").iterdir()}
    catalogue = datasets.catalogue()
    assert set(catalogue.index) == files
    assert (catalogue != "").all(axis=None)
    for name in files:
        data = datasets.load(name)
        assert len(data) >= 30
        assert data.notna().all(axis=None) or name == "gcse"  # where some pupils lack one of the two marks


@pytest.mark.parametrize(
    ("name", "group", "groups", "rows"), [("epilepsy", "id", 59, 295), ("six_cities", "id", 537, 2148)]
)
def test_sizes_are_those_published(name, group, groups, rows):
    data = datasets.load(name)
    assert (data[group].nunique(), len(data)) == (groups, rows)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(VbglmmError, match="Did you mean 'sleepstudy'"):
        datasets.load("sleep_study")


def test_logistic_simulator_has_the_stated_marginal_means():
    data = datasets.simulate_logistic(40_000, seed=1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    means = data.groupby("x1")["y"].mean()
    eta = -1.5 + 2.5 * means.index.to_numpy()[:, None] + np.sqrt(1.5) * nodes
    np.testing.assert_allclose(means, special.expit(eta) @ weights / weights.sum(), atol=0.01)
    assert set(data["x2"]) == set(data["z1"]) == {-1, 0, 1}


def test_poisson_simulator_has_the_stated_mean_and_covariance():
    data = datasets.simulate_poisson(100_000, seed=1)
    ratio = (data["y"] / np.exp(-1.5 + 2.5 * data["x"])).to_numpy().reshape(-1, 5)
    assert ratio.mean() == pytest.approx(np.exp(0.1), rel=0.01)
    assert np.mean(ratio[:, :-1] * ratio[:, 1:]) == pytest.approx(np.exp(0.4), rel=0.03)


@pytest.mark.parametrize("simulate", [datasets.simulate_logistic, datasets.simulate_poisson])
def test_simulators_are_seeded_and_check_their_input(simulate):
    pd.testing.assert_frame_equal(simulate(20, seed=3), simulate(20, seed=3))
    assert not simulate(20, seed=3).equals(simulate(20, seed=4))
    with pytest.raises(VbglmmError, match="groups"):
        simulate(0)
