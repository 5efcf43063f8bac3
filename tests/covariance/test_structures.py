"""A structure that defines only what `Covariance` requires works throughout the package."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm import covariance
from vbglmm.model import build
from vbglmm.priors import HalfT
from vbglmm.priors.parameter import Logarithm, Parameter


@dataclass(frozen=True)
class OneSd(covariance.Covariance):
    """Independent effects with one SD, so that (0 + f | g) is the model (1 | g:f)."""

    kind = "one SD"
    prior: HalfT

    @classmethod
    def build(cls, columns, spread, priors):
        size = len(columns.names)
        return cls(*columns[:4], np.eye(size), np.full(size, spread), HalfT(3, 2.5 * spread))

    @property
    def parameters(self):
        return (Parameter(f"sd({self.group})", Logarithm(), self.prior, math.log(self.typical_sd[0])),)

    @property
    def sd_places(self):
        return [0] * self.size

    def root(self, theta):
        return np.exp(theta)[:, :, None] * np.eye(self.size)


@pytest.fixture
def data():
    generator, cell = np.random.default_rng(0), np.arange(360) // 6
    eta = 1.0 + 0.7 * generator.normal(size=60)[cell]
    columns = {"real": eta + generator.normal(size=360), "count": generator.poisson(np.exp(eta))}
    return pd.DataFrame({"g": cell // 2, "f": np.array(["a", "b"])[cell % 2], **columns})


@pytest.mark.parametrize(("response", "family"), [("real", "gaussian"), ("count", "poisson")])
def test_a_new_structure_gives_the_fit_of_the_same_model(data, response, family, monkeypatch, tmp_path):
    expected = vbglmm.fit(f"{response} ~ 1 + (1 | g:f)", data, family)
    monkeypatch.setattr(build, "Unstructured", OneSd)
    monkeypatch.setitem(covariance.STRUCTURES, OneSd.kind, OneSd)
    vbglmm.fit(f"{response} ~ 1 + (0 + f | g)", data, family).save(tmp_path / "fit")
    fit = vbglmm.load(tmp_path / "fit")
    assert "sd(g)" in str(fit.summary())
    own, other = (pd.concat([each.summary().fixef, each.summary().varcorr]) for each in (fit, expected))
    np.testing.assert_allclose((own["mean"].to_numpy() - other["mean"].to_numpy()) / other["sd"], 0.0, atol=0.05)
    np.testing.assert_allclose(own["sd"], other["sd"], rtol=0.05)
    new = data.head(12).assign(g=[0] * 6 + [99] * 6)
    own, other = fit.predict(new), expected.predict(new)
    gaps = (own - other).div(other["sd"], axis=0).abs().to_numpy()
    assert gaps[:6, :2].max() < 0.02
    assert gaps.max() < 0.15  # a level's two effects share one direction of skew, and an unseen group's are drawn


def test_the_methods_of_the_paper_refuse_it(data, monkeypatch):
    monkeypatch.setattr(build, "Unstructured", OneSd)
    with pytest.raises(vbglmm.VbglmmError, match="unstructured covariances, and that of 'g' is one SD"):
        vbglmm.fit("count ~ 1 + (0 + f | g)", data, "poisson", method="meanfield")
