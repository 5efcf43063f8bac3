"""What is refused, and what is warned of."""

import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm import DataError, FormulaError, VbglmmError, VbglmmWarning

MAP = "real ~ bym2(area, graph = W)"


def adjacency(neighbours):
    matrix = np.zeros((64, 64))
    matrix[neighbours["a"], neighbours["b"]] = 1.0
    return pd.DataFrame(matrix + matrix.T, list(range(64)), list(range(64)))


@pytest.mark.parametrize("kind", ["us", "ar1", "ou", "cs", "toep"])
def test_a_repeated_visit_is_named(kind, clinic):
    with pytest.raises(DataError, match=r"repeated (visit|time): the group 7"):
        vbglmm.fit("y ~ x", pd.concat([clinic, clinic[clinic["id"] == 7].head(1)]), residual=f"{kind}(week | id)")


@pytest.mark.parametrize(
    ("residual", "arguments", "message"),
    [
        ("corAR1(week | id)", {}, "takes one call of"),
        ("us(week)", {}, "a bar and a group"),
        ("us(week | arm/id)", {}, "by = "),
        ("us(weak | id)", {}, "no column 'weak'"),
        ("us(day | id)", {}, "the limit is 20"),
        ("ar1(day | id)", {}, "whole"),
        ("ar1(week | id, by = visit)", {}, "by ="),
        ("ar1(week | id:week)", {}, "twice|two rows"),
        ("ar1(week | id)", {"family": "gamma"}, "gamma"),
        ("ar1(week | id)", {"se": "day"}, "se="),
        ("ar1(week | id)", {"method": "meanfield"}, "residual="),
        ("ar1(week | id)", {"solver": "iterative"}, "residual="),
    ],
)
def test_a_bad_residual(residual, arguments, message, clinic):
    with pytest.raises(VbglmmError, match=message):
        vbglmm.fit("y ~ x + (1 | site)", clinic, residual=residual, **arguments)


def test_visits_that_are_never_seen_together(clinic):
    apart = clinic[clinic["week"] != np.where(clinic["id"] % 3, 0, 3)]
    with pytest.warns(VbglmmWarning, match="never seen together: 'w0' and 'w3'"):
        vbglmm.fit("y ~ x", apart, residual="us(visit | id)")


def test_an_unidentified_sigma_points_to_residual(clinic):
    with pytest.warns(VbglmmWarning, match=r"""use residual="us\(visit \| id\)".*sigma"""):
        vbglmm.fit("y ~ x + (0 + visit | id)", clinic[clinic["week"] < 2])


@pytest.mark.parametrize("kind", ["us", "cs"])
def test_an_intercept_that_the_errors_could_absorb(kind, clinic):
    with pytest.warns(VbglmmWarning, match=r"sd\(Intercept\|id\)"):
        vbglmm.fit("y ~ x + (1 | id)", clinic[clinic["week"] < 2], residual=f"{kind}(visit | id)")


def test_every_form_of_a_graph_is_matched_by_label(region, neighbours):
    matrix = adjacency(neighbours)
    shuffled = np.random.default_rng(0).permutation(64)
    lists = {area: np.flatnonzero(matrix[area]).tolist() for area in shuffled.tolist()}
    both_ways = pd.concat([neighbours, neighbours.rename(columns={"a": "b", "b": "a"})])
    forms = neighbours, matrix.iloc[shuffled, shuffled[::-1]], lists, both_ways.astype(str)
    first, *others = (vbglmm.fit(MAP, region, context={"W": form}).predict() for form in forms)
    for other in others:
        np.testing.assert_allclose(other, first, atol=0.01)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda W: W.mask(np.eye(64, k=9, dtype=bool), 1.0), "not symmetric: '9' is a neighbour of '0'"),
        (lambda W: W.div(W.sum(axis=1), axis=0), "standardised"),
        (lambda W: 2.0 * W, "must have 1 for neighbours"),
        (lambda W: W.drop(index=5, columns=5), "lacks 1 of the levels.*5"),
        (lambda W: 0.0 * W, "no pair of neighbours"),
        (lambda W: W.to_numpy(), "label"),
        (lambda W: {0: [1], 1: []}, "not symmetric"),
    ],
)
def test_a_bad_graph(spoil, message, region, neighbours):
    with pytest.raises(DataError, match=message):
        vbglmm.fit(MAP, region, context={"W": spoil(adjacency(neighbours))})


def test_a_new_area_must_be_in_the_graph(region, neighbours):
    fit = vbglmm.fit(MAP, region, context={"W": neighbours})
    with pytest.raises(DataError, match=r"The graph 'W' lacks '?99"):
        fit.predict(pd.DataFrame({"area": [3, 99]}))


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("gp(one, two)", DataError, "are all equal"),
        ("gp(u, v | area)", DataError, "all equal within each group"),
        ("gp(u, f)", DataError, "'f'"),
        ("gp(u, v, x, real)", FormulaError, "coordinates"),
        ("gp(u, nu = 2)", FormulaError, "0.5, 1.5 or 2.5"),
        ("x:gp(u)", FormulaError, "by itself"),
        ("bym2(area)", FormulaError, "graph ="),
        ("(1 | mm(a))", FormulaError, "two or more"),
        ("(1 | mm(a, b, weights = c(1, 2, 3)))", FormulaError, "one weight for each member"),
        ("toep(a + 0 | f)", FormulaError, "residual="),
    ],
)
def test_a_bad_term(terms, error, message, region):
    with pytest.raises(error, match=message):
        vbglmm.fit(f"count ~ {terms}", region.assign(one=1.0, two=2.0), "poisson")


def test_degrees_over_a_wide_region(region):
    with pytest.warns(VbglmmWarning, match="degrees"):
        vbglmm.fit("real ~ gp(lon, lat)", region.assign(lon=region["u"], lat=50.0 + region["v"]))


@pytest.mark.parametrize(("formula", "residual"), [("x ~ gp(u, v)", None), ("x ~ 1", "ou(real | a)")])
def test_a_range_that_is_not_identified(formula, residual, region):
    with pytest.warns(VbglmmWarning, match=r"range\("):
        vbglmm.fit(formula, region, residual=residual)


@pytest.mark.filterwarnings("error")
def test_many_groups_identify_a_range_that_is_longer_than_each():
    trial = vbglmm.datasets.load("depression")
    trial["month"] = trial["visit"].str[1:].astype(int)
    fit = vbglmm.fit("bdi ~ baseline + visit", trial, residual="ou(month | id)")
    assert fit.varcorr().loc["range(residual)", "mean"] > np.ptp(trial["month"])
    with pytest.warns(VbglmmWarning, match="hardly falls"):
        vbglmm.fit("I(bdi + 9 * baseline) ~ gp(baseline)", trial)


@pytest.mark.parametrize("terms", ["gp(u, v)", "ou(u | f)", "bym2(area, graph = W)", "(1 | mm(a, b))"])
def test_routes_that_divide_the_rows_refuse_by_name(terms, region, neighbours):
    formula, context = f"count ~ {terms}", {"W": neighbours}
    message = r"needs independent groups, but .*(gp|ou|bym2|mm)\("
    for arguments in ({"pieces": 2}, {"method": "meanfield"}, {"method": "stochastic"}):
        with pytest.raises(VbglmmError, match=message):
            vbglmm.fit(formula, region, "poisson", context=context, **arguments)
    frame = pytest.importorskip("dask.dataframe").from_pandas(region, 2)
    with pytest.raises(VbglmmError, match=message):
        vbglmm.fit(formula, frame, "poisson", context=context)


def test_times_that_differ_by_rounding_are_repeated(clinic):
    clinic = clinic.assign(day=0.1 * clinic["week"])
    again = clinic[clinic["week"] == 3].head(1).assign(day=0.3)
    with pytest.raises(DataError, match="repeated time"):
        vbglmm.fit("y ~ x", pd.concat([clinic, again]), residual="ou(day | id)")
    with pytest.raises(DataError, match="only by rounding"):
        vbglmm.fit("y ~ x", pd.concat([clinic, again.assign(id=999)]), residual="toep(day | id)")


def test_what_depends_on_a_visit_or_a_group_needs_it(clinic):
    fit = vbglmm.fit("exp(y / 5) ~ week", clinic, "lognormal", residual="us(week | id)")
    with pytest.raises(DataError, match="'week' is absent, missing or unknown"):
        fit.marginal_means({"week": [1.5]})
    with pytest.raises(DataError, match="depends on its group"):
        fit.predict({"week": [1]}, kind="response")


def test_only_the_rows_between_steps_are_blamed_and_a_pool_names_its_residuals():
    rows = np.arange(60)
    table = {"g": rows % 10, "t": rows // 10, "y": np.random.default_rng(0).normal(size=60)}
    fits = [vbglmm.fit("y ~ 1", table, residual=f"{kind}(t | g)") for kind in ("ar1", "ou")]
    with pytest.raises(vbglmm.DataError, match=r"unknown in row 1\."):
        fits[0].predict({"g": [0, 1, 2], "t": [6, 6.5, 7]}, kind="response")
    with pytest.raises(vbglmm.VbglmmError, match=r"residual='ar1\(t \| g\)' and .*residual='ou"):
        vbglmm.pool(fits)
