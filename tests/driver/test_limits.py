"""Models near the limits of size are refused at once, or go the quickest way to an answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm._util.differences import differentiate
from vbglmm._util.matrices import WIDE, invert_lower_batch
from vbglmm.driver import hand_over
from vbglmm.inference.theta.explore import _Explorer
from vbglmm.linalg.direct import cholmod
from vbglmm.policy import BUDGETS, ROUTES


def conditions(count, groups=30):
    generator = np.random.default_rng(0)
    rows = np.arange(2 * count * groups)
    data = pd.DataFrame({"g": rows % groups, "c": pd.Categorical(rows // (2 * groups)), "h": rows % 7})
    return data.assign(y=generator.normal(size=groups)[data["g"]] + generator.normal(size=len(rows)))


def test_too_many_variance_parameters_are_refused_with_their_cause():
    with pytest.raises(vbglmm.VbglmmError, match=r"821 SDs.*limit is 250.*'g' have 820.*cs\(\)"):
        vbglmm.fit("y ~ 1 + (0 + c | g)", conditions(40))
    assert vbglmm.fit("y ~ 1 + cs(0 + c | g)", conditions(22)).converged  # the fewest that a plain bar cannot have


def test_too_many_columns_are_refused():
    with pytest.raises(vbglmm.FormulaError, match="2,001 columns, and the limit is 2,000"):
        vbglmm.fit("y ~ c", conditions(2001, groups=1))
    with pytest.raises(vbglmm.FormulaError, match="1,001 columns, and the limit is 1,000"):
        vbglmm.fit("y > 0 ~ c", conditions(1001, groups=1), "binomial")


def test_a_long_theta_is_sampled_without_being_weighed(monkeypatch):
    data = conditions(3)
    weighed = vbglmm.fit("y ~ c + (0 + c | g)", data)
    monkeypatch.setitem(_Explorer.round_one_peak.__globals__, "ROUTES", replace(ROUTES, long_theta=5))
    monkeypatch.setattr(_Explorer, "_sample_directly", None)
    sampled = vbglmm.fit("y ~ c + (0 + c | g)", data)
    assert sampled.converged and "too many to approximate" in " ".join(str(sampled.summary()).split())
    assert ((sampled.varcorr() - weighed.varcorr())["mean"].abs() < 0.15 * weighed.varcorr()["sd"]).all()


def test_a_model_with_no_approximation_is_refused_if_sampling_would_outrun_its_budget(monkeypatch):
    monkeypatch.setattr(hand_over, "BUDGETS", replace(BUDGETS, only_way=1e-3))
    with pytest.raises(vbglmm.VbglmmError, match=r'one grouping factor.*method="nuts".*would take at least'):
        vbglmm.fit("y ~ 1 + (1 | g)", conditions(3), dispersion="~ (1 | h)")


def test_auto_takes_cholmod_only_where_it_is_quicker():
    assert vbglmm.fit("y ~ 1 + (1 | g/c)", conditions(5)).diagnostics["solver"] == "blocks"
    generator = np.random.default_rng(0)
    sites = pd.DataFrame(generator.random((600, 3)), columns=["u", "v", "y"])
    priors = vbglmm.Priors({"range(gp(u,v))": vbglmm.priors.Fixed(0.2), "sigma": vbglmm.priors.Fixed(0.3)})
    solver = vbglmm.fit("y ~ gp(u, v)", sites, priors=priors).diagnostics["solver"]
    assert solver == ("blocks" if cholmod.obstacle() else "cholmod")


def test_wide_matrices_are_inverted_from_their_lower_triangle():
    matrices = np.random.default_rng(0).normal(size=(3, WIDE, WIDE)) + 5.0 * np.eye(WIDE)
    np.testing.assert_allclose(invert_lower_batch(matrices), np.linalg.inv(np.tril(matrices)), atol=1e-12)


def test_derivatives_of_a_long_theta_are_taken_in_parts():
    sizes = []

    def squares(points):
        sizes.append(points.size)
        return np.sum(points**2, axis=1)

    points = np.random.default_rng(0).normal(size=(50, 100))
    np.testing.assert_allclose(differentiate(squares, points), 2.0 * points, atol=1e-7)
    assert max(sizes) < 200_000
