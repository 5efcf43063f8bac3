"""The calls that follow a fit give the same answers for a Dask DataFrame, or say that they need the rows."""

import dask
import numpy as np
import pandas as pd
import pytest

import vbglmm

FORMULA = "binary ~ x + arm + (1 | id)"


@pytest.fixture(scope="module")
def whole(awkward):
    return vbglmm.fit(FORMULA, awkward[0], "binomial")


@pytest.fixture
def lazy(awkward, effects_kept):
    with dask.config.set(scheduler="synchronous"):
        yield vbglmm.fit(FORMULA, awkward[1], "binomial", pieces=3)


def test_tables_are_those_of_the_same_rows_in_memory(lazy, whole, awkward, assert_same):
    pd.testing.assert_frame_equal(lazy.anova(), whole.anova(), rtol=0.1, atol=0.01)
    np.testing.assert_allclose(*(fit.ranef(reliability=True)["reliability"] for fit in (lazy, whole)), atol=0.02)
    rows = awkward[0].dropna()[::20]
    assert_same(*(fit.marginal_means("arm", newdata=rows) for fit in (lazy, whole)))
    assert_same(*(fit.marginal_slopes("x", newdata=rows) for fit in (lazy, whole)))
    assert_same(*(fit.prior().fixef() for fit in (lazy, whole)))
    assert "Groups: id" in str(vbglmm.table({"lazy": lazy, "whole": whole}))


def test_tables_share_their_draws(lazy, awkward):
    row = awkward[0][:1]
    parameters = lazy.draws(50, seed=3)
    effect = lazy.ranef(draws=50, seed=3)["id", row["id"].item(), "Intercept"]
    expected = parameters["Intercept"] + parameters["x"] * row["x"].item() + effect
    expected += parameters.get(f"arm[T.{row['arm'].item()}]", 0.0)
    np.testing.assert_allclose(lazy.predict(row, kind="link", draws=50, seed=3).iloc[:, 0], expected)


def test_calls_that_need_the_rows_are_refused(lazy, awkward):
    for call in (lambda: lazy.refit(awkward[0]["binary"]), lambda: lazy.check(time="x")):
        with pytest.raises(vbglmm.VbglmmError, match="Dask DataFrame"):
            call()
