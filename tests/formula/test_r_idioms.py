import json

import numpy as np
import pandas as pd
import pytest

from vbglmm.errors import DataError, FormulaError, VbglmmError, VbglmmWarning
from vbglmm.families import get_family
from vbglmm.formula import Specification
from vbglmm.formula.build import learn_specification
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.parse.binding import resolve


def last_column(design):
    return design.X.toarray()[:, -1]


def in_parts(formula, table):
    bound_formula, source = resolve(formula, table, "gaussian")
    return learn_specification(
        bound_formula, lambda each: [each(Frame(bound_formula, source[start::7])) for start in range(7)]
    )


@pytest.mark.parametrize(
    ("function", "own"),
    [(name, name) for name in ("mean", "median", "sum", "min", "max", "var")] + [("sd", "std"), ("length", "size")],
)
def test_ave_learns_each_groups_statistic(build, data, function, own):
    table, formula = data[3:].assign(x=1e6 + data.x), f"y ~ 0 + ave(x, g, h, FUN = {function})"
    right = table.groupby(["g", "h"])["x"].transform(own)
    design = build(formula, table)
    np.testing.assert_allclose(last_column(design), right)
    state, arrays = design.specification.to_state()
    loaded = Specification.from_state(json.loads(json.dumps(state)), arrays)
    np.testing.assert_allclose(last_column(loaded.replay(table[5:6].assign(x=0.0))), right[5:6])
    if function == "median":
        with pytest.raises(FormulaError, match="one partition"):
            in_parts(formula, table)
    else:
        np.testing.assert_allclose(last_column(in_parts(formula, table).replay(table)), right)


def test_ave_of_an_unseen_group_comes_from_its_rows(build, data):
    specification = build("y ~ ave(x, g)").specification
    with pytest.warns(VbglmmWarning, match="no group 99"):
        design = specification.replay({"x": [1, 5, 2], "g": [99, 0, 99]})
    np.testing.assert_allclose(last_column(design), [1.5, data.x[:10].mean(), 1.5])


@pytest.mark.parametrize(
    ("call", "join"),
    [
        ("paste(f, s)", lambda d: d.f + " " + d.s.astype(str)),
        ("paste(f, h, sep = '_')", lambda d: d.f + "_" + d.h),
        ("paste0('id', g, h)", lambda d: "id" + d.g.astype(str) + d.h),
    ],
)
def test_paste_joins_labels(build, data, call, join):
    (grouping,) = build(f"y ~ (1 | {call})").groupings
    assert grouping.levels[grouping.codes].tolist() == join(data).tolist()
    assert in_parts(f"y ~ {call}", data).levels.popitem()[1].tolist() == sorted(set(join(data)))


@pytest.mark.parametrize(
    ("write", "date"),
    [
        (lambda days: days, "as.Date(d)"),
        (lambda days: (days + pd.Timedelta(hours=9)).dt.tz_localize("Asia/Tokyo"), "as.Date(d)"),
        (lambda days: days.dt.strftime("%Y/%m/%d"), "as.Date(d)"),
        (lambda days: days.dt.strftime("%d.%m.%Y 10:30"), "as.Date(d, '%d.%m.%Y')"),
        (lambda days: days.dt.strftime("%Y%m%d").astype(int), "as.Date(d, format = '%Y%m%d')"),
        (lambda days: (days - pd.Timestamp("1899-12-30")).dt.days, "as.Date(d, origin = '1899-12-30')"),
    ],
)
def test_a_date_counts_days_and_labels_groups(build, data, write, date):
    table = data.assign(d=write(pd.Timestamp("2024-02-24") + pd.to_timedelta(data.k, unit="D")))
    expected = {
        f"as.numeric({date})": 19777 + data.k,
        date: 19777 + data.k,
        f"I({date} - min({date}))": data.k - 1,
        f"as.numeric({date} - as.Date('2024-02-24'))": data.k,
        f"I({date} >= '2024-03-01')": data.k >= 6,
        f"I({date} == as.Date('2024-02-29'))": data.k == 5,
        f"I({date} %in% c('2024-02-25', '2024-02-26'))": data.k <= 2,
    }
    for term, right in expected.items():
        np.testing.assert_array_equal(last_column(build(f"y ~ {term}", table)), right)
    assert build(f"y ~ (1 | {date})", table).groupings[0].levels[0] == "2024-02-25"


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lspline::lspline(x, 2)", "Unknown function 'lspline'.*not loaded.*context="),
        ("x::z", "one colon"),
        ("x::log(z)", "one colon"),
        ("ave(x, g, FUN = cumsum)", "FUN must be one of"),
        ("ave(x, g, FUN = function(v) mean(v))", "cannot define a function"),
        ("ave(x, x, FUN = sd)", "two rows"),
        ("as.Date(f)", "cannot be read as a date"),
    ],
)
def test_what_cannot_be_read_is_explained(build, term, message):
    with pytest.raises(VbglmmError, match=message):
        build(f"y ~ {term}")


@pytest.mark.parametrize(
    ("term", "advice"), [("d", "as.Date(d)"), ("d", "factor(d)"), ("ifelse(x > 0, '1.5', '2.5')", "factor({})")]
)
def test_the_advice_about_a_covariate_can_be_followed(build, data, term, advice):
    table, advice = data.assign(d=pd.to_datetime(data.k, unit="D")), advice.format(term)
    with pytest.raises(DataError) as caught:
        build(f"y ~ {term}", table)
    assert advice in str(caught.value)
    assert build(f"y ~ {advice}", table).X.shape[1] > 1


@pytest.mark.parametrize(
    ("typed", "name", "link"),
    [
        ("nbinom2", "negativebinomial", "log"),
        ("MASS::negative.binomial", "negativebinomial", "log"),
        ("Gamma", "gamma", "log"),
        ('Gamma(link = "log")', "gamma", "log"),
        ("Gamma(inverse)", "gamma", "inverse"),
        ("inverse.gaussian(link = 'identity')", "inverse_gaussian", "identity"),
        ("gaussian(log)", "gaussian", "log"),
        ("tw()", "tweedie", "log"),
        ("beta_family()", "beta", "logit"),
        ("binomial(link = 'probit')", "binomial", "probit"),
        ("binomial(cloglog)", "binomial", "cloglog"),
        ("poisson()", "poisson", "log"),
        ("Normal", "gaussian", "identity"),
    ],
)
def test_a_family_is_read_as_r_writes_it(typed, name, link):
    family = get_family(typed)
    assert (family.name, family.link.name) == (name, link)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["skewnormal"], "does not have the family 'skewnormal'"),
        (["inverse.gaussian(link = '1/mu^2')"], "does not have the inverse_gaussian link '1/mu"),
        (["genpois()"], "does not have"),
        (["quasipoisson"], "does not have"),
        (["binomial(link = 'cauchit')"], "does not have the binomial link 'cauchit'"),
        (["negative.binomial(2)"], "dispersion is estimated"),
        (["binomial('probit')", "logit"], "Give only one"),
    ],
)
def test_a_family_that_is_not_built_is_not_taken_for_another(arguments, message):
    with pytest.raises(VbglmmError, match=message) as caught:
        get_family(*arguments)
    assert "Did you mean" not in str(caught.value)


def test_rs_default_link_for_the_gamma_is_not_changed_in_silence():
    with pytest.warns(VbglmmWarning, match="inverse link"):
        assert get_family("Gamma()").link.name == "log"
    with pytest.warns(VbglmmWarning, match=r"inverse.gaussian\(\) has the 1/mu\^2 link"):
        assert get_family("inverse.gaussian()").link.name == "log"
