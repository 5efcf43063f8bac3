import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vbglmm
from vbglmm.inference.pilot import run_pilot
from vbglmm.inference.sweep.layout import arrange
from vbglmm.pieces.engine import Threads
from vbglmm.pieces.objective import PiecesObjective
from vbglmm.pieces.partition import partition
from vbglmm.pieces.propagation import Setting


@pytest.fixture(scope="module")
def panel(make_panel):
    return make_panel(600)


def test_the_sum_over_pieces_is_the_gaussian_marginal_likelihood_with_its_gradient(make_model, make_panel):
    data = make_panel(24, 3)
    model = make_model("real ~ x + (1 | id) + (1 | site)", data)
    layouts = [arrange(model.take(rows)[0], (0, 1)) for rows in partition(model, 3, 0)]
    setting, fixed = Setting(model.parameters, "blocks", 24), model.parameters.fixed
    objective = PiecesObjective(
        Threads(), layouts, setting, run_pilot(setting.conditional(layouts[0]), 72), lambda: None
    )

    def dense(theta):
        X, variances = model.X.toarray() - fixed.columns.centre, np.exp(2 * theta)
        parts = [np.equal.outer(data[name].to_numpy(), data[name].to_numpy()) for name in ("id", "site")]
        covariance = X @ np.linalg.solve(fixed.prior.precision, X.T) + np.tensordot(variances, [*parts, np.eye(72)], 1)
        log_prior = model.parameters.variance.log_prior(theta[None])[0]
        return stats.multivariate_normal(X @ fixed.prior.mean, covariance).logpdf(data["real"]) + log_prior

    thetas = np.array([[-0.3, -0.5, 0.1], [0.4, -1.0, -0.2]])
    for theta, point in zip(thetas, objective.evaluate(thetas, 1e-10), strict=True):
        assert point.value == pytest.approx(dense(theta), abs=1e-7)
        slopes = [(dense(theta + step) - dense(theta - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
        assert point.gradient == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize(
    ("formula", "family", "pieces"),
    [
        ("binary ~ x + arm + (1 | id)", "binomial", 40),
        ("count ~ x + (x | id)", "poisson", 3),
        ("nested_binary ~ x + (1 | site/id)", "binomial", 4),
        ("real ~ x + (1 | id) + (1 | site)", "gaussian", 5),
        ("spread ~ x + (1 | id)", "negativebinomial", 2),
        ("binary ~ 0 + (1 | id)", "binomial", 3),
    ],
)
def test_pieces_give_the_unsplit_answer(panel, assert_same, formula, family, pieces):
    whole, divided = (vbglmm.fit(formula, panel, family, pieces=count) for count in (None, pieces))
    assert divided.diagnostics["pieces"] == pieces
    assert divided.elbo == pytest.approx(whole.elbo, abs=0.1)
    assert_same(divided, whole)
    assert_same(divided.ranef(), whole.ranef())
    assert_same(divided.predict(kind="link"), whole.predict(kind="link"))


def test_a_model_with_no_groups_divides_its_rows(panel, assert_same):
    assert_same(*(vbglmm.fit("binary ~ x + arm", panel, "binomial", pieces=count) for count in (7, None)))


def test_pieces_may_lack_a_level_or_have_a_constant_column_or_response(make_panel, assert_same, solver):
    data = make_panel(30, 8)
    data = data.assign(arm=data["arm"].mask(data["id"] == 3, "c"), age=data["id"] % 5)
    data.loc[data["id"] > 24, "binary"] = 0
    data.loc[data["id"] == 3, "binary"] = [0, 1] * 4
    formula = "binary ~ x + arm + age + (1 | id)"
    assert_same(*(vbglmm.fit(formula, data, "binomial", pieces=count, solver=solver) for count in (30, None)))


def test_large_data_take_few_rounds_and_repeat_exactly(make_panel):
    data = make_panel(5000)
    first, second = (vbglmm.fit("binary ~ x + (1 | id)", data, "binomial", pieces="auto") for _ in range(2))
    assert first.diagnostics["pieces"] == 3
    assert first.diagnostics["rounds"] <= 6
    pd.testing.assert_frame_equal(first.draws(), second.draws(), check_exact=True)


def test_across_pieces_shows_the_drift_of_one_recombination_and_none_for_structured(panel):
    formula = "binary ~ x + (1 | id)"
    table = vbglmm.fit(formula, panel, "binomial", method="meanfield").across_pieces([20, 1])
    apart = vbglmm.fit(formula, panel, "binomial", method="meanfield", pieces=20)
    assert table.index.names == ["pieces", "parameter"]
    assert table.loc[20, "mean"].to_numpy() == pytest.approx(pd.concat([apart.fixef(), apart.varcorr()])["mean"])
    assert not table.loc[1, "shift"].any()
    assert table.loc[20, "shift"].abs().max() > 0.3
    structured = vbglmm.fit(formula, panel, "binomial")
    assert structured.across_pieces([1, 20])["shift"].abs().max() < 0.1
    for counts in (5, [], [0], [601]):
        with pytest.raises(vbglmm.VbglmmError, match=r"counts|more than the 600 groups"):
            structured.across_pieces(counts)


@pytest.mark.parametrize(("response", "family"), [("binary", "binomial"), ("count", "poisson")])
def test_a_level_with_no_events_may_be_spread_over_many_pieces(panel, assert_same, response, family):
    data = panel.copy()
    data.loc[:40, ["arm", response]] = "c", 0
    with pytest.warns(vbglmm.VbglmmWarning, match="Every outcome"):
        fits = [vbglmm.fit(f"{response} ~ x + arm + (1 | id)", data, family, pieces=count) for count in (12, None)]
    assert_same(*fits)
