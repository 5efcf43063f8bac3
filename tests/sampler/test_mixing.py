"""R-hat and the effective sizes, against ArviZ's."""

import arviz
import numpy as np
import pytest
from scipy import signal

from vbglmm.sampler.mixing import diagnose


def series(correlation, chains, length):
    noise = np.random.default_rng(length).normal(size=(chains, length))
    return signal.lfilter([1.0], [1.0, -correlation], noise)


CASES = {
    "independent": series(0.0, 4, 500),
    "slow and skewed": np.exp(series(0.95, 4, 1001)),
    "antithetic": series(-0.6, 2, 400),
    "ties": np.repeat(series(0.3, 3, 100), 3, axis=1),
    "one chain apart": series(0.5, 4, 300) + np.array([[0], [0], [0], [3]]),
    "one chain wider": series(0.0, 4, 301) * np.array([[1], [1], [1], [4]]),
    "short": series(0.2, 4, 20),
}


@pytest.mark.parametrize("name", CASES)
def test_the_diagnostics_are_those_of_arviz(name):
    draws = CASES[name]
    found = diagnose(draws)
    assert found.rhat == pytest.approx(float(arviz.rhat(draws)), rel=1e-4)
    assert found.bulk_effective_size == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=0.01)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert found.tail_effective_size == pytest.approx(float(tail), rel=0.01)


def test_one_chain_that_drifts_has_not_mixed():
    assert diagnose(series(0.0, 1, 400) + np.linspace(0.0, 3.0, 400)).rhat > 1.2


@pytest.mark.parametrize("draws", [np.ones((4, 50)), np.repeat([[0.0], [1.0]], 50, axis=1), np.full((2, 50), np.nan)])
def test_chains_that_never_moved_have_not_mixed(draws):
    assert diagnose(draws) == (np.inf, 0.0, 0.0, np.inf)
