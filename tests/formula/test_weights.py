"""Weights that look like a survey's, and those that do not."""

import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm import VbglmmWarning
from vbglmm.formula import build_design

pytestmark = pytest.mark.filterwarnings("error::vbglmm.VbglmmWarning")
RESPONSES = {"yes": "binomial", "visits": "poisson", "grade": "ordinal", "cost": "gamma"}


def people(count):
    generator = np.random.default_rng(3)
    table = pd.DataFrame({"g": generator.integers(12, size=count), "f": generator.choice(["a", "b"], count)})
    return table.assign(
        other=generator.integers(3, size=count),
        x=generator.normal(size=count),
        yes=generator.binomial(1, 0.3, count),
        visits=generator.poisson(2.0, count),
        grade=generator.integers(1, 5, count),
        cost=generator.gamma(2.0, size=count),
        w=generator.lognormal(6.0, 0.6, count),
    )


def design(response, table, weights, terms="f"):
    return build_design(f"{response} ~ {terms} + (1 | g)", table, family=RESPONSES[response], weights=weights)


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("terms", ["f", "x"])
def test_a_surveys_weights_are_reported_with_a_divisor_that_works(response, terms):
    table = people(400)
    for weights in (table["w"], table["w"].round(), np.full(400, 250), table["w"] / 100, table["w"] / table["w"].sum()):
        with pytest.warns(VbglmmWarning, match="like a survey's") as caught:
            design(response, table, weights, terms)
        divisor = float(str(caught[0].message).rsplit(" ", 1)[1].rstrip("."))
        rescaled = design(response, table, weights / divisor, terms)
        assert np.mean(rescaled.response.weight * rescaled.response.size) == pytest.approx(1.0, rel=1e-4)


@pytest.mark.parametrize("response", ["yes", "visits", "grade"])
@pytest.mark.parametrize("cases", [500, 200_000])
@pytest.mark.parametrize("margins", [["g", "f"], ["g", "f", "other"]])
def test_a_frequency_table_is_not_reported(response, cases, margins):
    table = people(cases).groupby([*margins, response]).size().reset_index(name="n")
    assert not design(response, table, "n").specification.warnings


def test_precisions_and_trials_are_not_reported():
    table = people(400)
    trials = table["w"].round()
    table["share"] = np.random.default_rng(0).binomial(trials.astype(int), 0.001) / trials
    assert not build_design("cost ~ x", table, family="gaussian", weights="w").specification.warnings
    assert not build_design("cost ~ x", table, family="gaussian", se="w").specification.warnings
    assert not build_design("share ~ x", table, family="binomial", weights=trials).specification.warnings


def test_a_table_in_parts_is_judged_whole():
    dask, table = pytest.importorskip("dask.dataframe"), people(50_000)
    table = table.groupby(["yes", "g", "f"]).size().reset_index(name="n")  # each part has one outcome
    vbglmm.fit("yes ~ f + (1 | g)", dask.from_pandas(table, 2), "binomial", weights="n")
    with pytest.warns(VbglmmWarning, match="like a survey's"):
        vbglmm.fit("yes ~ f + (1 | g)", dask.from_pandas(people(400).round(), 2), "binomial", weights="w")
