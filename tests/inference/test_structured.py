"""Whole fits, against closed forms and against the thorough path."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm import datasets
from vbglmm.inference import objective
from vbglmm.inference.conditional import iterated
from vbglmm.pieces import partition
from vbglmm.policy import ROUTES


def approximate(*arguments, **keywords):
    """A fit that stays variational, whatever doubts it has."""
    return vbglmm.fit(*arguments, method=vbglmm.Structured(fallback=False), **keywords)


def parameters(fit):
    return pd.concat([fit.fixef(), fit.varcorr()])


def test_gaussian_posterior_and_evidence_match_a_dense_grid():
    data = datasets.load("dyestuff")
    fit, spread, mean = approximate("Yield ~ 1 + (1 | Batch)", data), data.Yield.std(), data.Yield.mean()
    sd, sigma = np.meshgrid(np.exp(np.linspace(-5, 7.5, 1500)), np.exp(np.linspace(3, 5.2, 200)), indexing="ij")
    batches = data.groupby("Batch").Yield
    between = 5 * sd**2 + sigma**2
    overall = between + 30 * (5 * spread) ** 2
    squares = 4 * batches.var().sum() / sigma**2 + 25 * batches.mean().var() / between
    density = -0.5 * (30 * np.log(2 * np.pi) + 24 * np.log(sigma**2) + 5 * np.log(between) + np.log(overall) + squares)
    density += sum(np.log(2 * value) + stats.t.logpdf(value, 3, scale=2.5 * spread) for value in (sd, sigma))
    weights, table = special.softmax(density), parameters(fit)
    assert fit.elbo == pytest.approx(special.logsumexp(density) + np.log(12.5 / 1499 * 2.2 / 199), abs=0.01)
    for name, values in (("sd(Intercept|Batch)", sd), ("sigma", sigma)):
        assert table.loc[name, "mean"] == pytest.approx(np.sum(weights * values), rel=0.005)
    assert weights[sd < table.loc["sd(Intercept|Batch)", "upper"]].sum() == pytest.approx(0.975, abs=0.002)
    intercept_sd = np.sqrt(np.sum(weights / (30 / between + (5 * spread) ** -2)))
    np.testing.assert_allclose(table.loc["Intercept", ["mean", "sd"]], [mean, intercept_sd], rtol=0.01)
    shrunk = np.sum(weights * 5 * sd**2 / between) * (batches.mean() - mean)
    np.testing.assert_allclose(fit.ranef()["mean"], shrunk, rtol=0.01)


@pytest.mark.filterwarnings("ignore:Every outcome")
@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize(("label", "rows"), [("a", 1), ("z", 5), ("a", 60)])
def test_a_level_with_no_events_gets_its_one_sided_posterior(family, label, rows):
    level = np.array([label] * rows + ["m"] * (1000 - rows))
    y = (np.arange(1000) % 2) * (level == "m")
    fit = approximate("y ~ f", {"y": y, "f": level}, family)
    draws = fit.draws(20_000).to_numpy()
    empty, full = (draws[:, 0] + draws[:, 1] * (label == other) for other in "za")
    link, cumulant = (np.log, np.exp) if family == "poisson" else (special.logit, lambda eta: np.logaddexp(0, eta))
    scale, rest = 2.5 / np.std(level == "m", ddof=1), link(y[rows:].mean())
    grid = np.linspace(-6 * scale, 6, 100_001)
    density = stats.norm.logpdf(grid, rest, scale) + stats.norm.logpdf(
        rest + (grid - rest) * rows / 1000, link(y.mean()), 5
    )
    cumulative = np.cumsum(special.softmax(density - rows * cumulant(grid)))
    assert fit.converged
    np.testing.assert_allclose(
        np.interp(np.quantile(empty, [0.025, 0.5, 0.975]), grid, cumulative), [0.025, 0.5, 0.975], atol=0.015
    )
    # The skew of one level must not leak into the other.
    assert full.std() == pytest.approx(np.sqrt((2 if family == "poisson" else 4) / (1000 - rows)), rel=0.05)


def large(kind):
    generator = np.random.default_rng(0)
    g, h = np.repeat(np.arange(6000), 5), generator.integers(250, size=30_000)
    x, effects = generator.normal(size=30_000), generator.normal(size=(6000, 2)) * [1.0, 0.5]
    eta = (
        0.3 * x
        + effects[g, 0]
        + (kind == "slope") * effects[g, 1] * x
        + (kind == "crossed") * generator.normal(0, 0.7, 250)[h]
    )
    return pd.DataFrame(
        {
            "count": generator.poisson(np.exp(eta)),
            "y": generator.binomial(1, special.expit(eta)),
            "x": x,
            "g": g,
            "h": h,
        }
    )


@pytest.mark.parametrize(
    ("kind", "formula", "family"),
    [
        ("intercept", "y ~ x + (1 | g)", "binomial"),
        ("intercept", "count ~ x + (1 | g)", "poisson"),
        ("slope", "log(1 + count) ~ x + (x | g)", "gaussian"),
        ("crossed", "y ~ x + (1 | g) + (1 | h)", "binomial"),
    ],
)
def test_shortcuts_for_large_data_match_the_thorough_path(kind, formula, family):
    quick, thorough = (
        vbglmm.fit(formula, large(kind), family, method=vbglmm.Structured(thorough=flag, fallback=False))
        for flag in (False, True)
    )
    assert quick.diagnostics["theta_route"] == "gaussian" != thorough.diagnostics["theta_route"]
    for ours, theirs in ((parameters(quick), parameters(thorough)), (quick.ranef(), thorough.ranef())):
        for column in ("mean", "lower", "upper"):
            assert np.abs((ours[column] - theirs[column]) / theirs["sd"]).max() < 0.1
        np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.04)


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ x + f + (1 | g)", "binomial"), ("count ~ x + (1 | g)", "poisson")]
)
def test_a_pilot_fit_starts_the_search_nearer_and_changes_nothing(formula, family, monkeypatch):
    data = large("intercept").assign(f=np.arange(30_000) < 40)  # a level that the pilot all but lacks
    plain = approximate(formula, data, family)
    monkeypatch.setattr(partition, "ROUTES", replace(ROUTES, least_pilot_groups=300))
    piloted = approximate(formula, data, family)
    assert piloted._posterior.history[0] > plain._posterior.history[0] + 50
    differences = (parameters(piloted) - parameters(plain)).div(parameters(plain)["sd"], axis=0)
    assert differences.abs().to_numpy().max() < 0.06


@pytest.mark.filterwarnings("ignore:The variance parameters have separate peaks", "ignore:The prior conflicts")
def test_separate_peaks_are_found_and_never_pass_as_converged():
    """With a distant zero, the data want the slopes to vary and the intercept's prior does not.

    The approximation only finds the two peaks, and no chain crosses between them.
    """
    sleep = datasets.load("sleepstudy")
    model = "Reaction ~ Days + (Days | Subject)", sleep.assign(Days=sleep.Days + 2000)
    for seed in range(2):
        with pytest.warns(vbglmm.ConvergenceWarning, match="peak"):
            assert not vbglmm.fit(*model, priors=vbglmm.Priors.by_column(), seed=seed).converged
    with pytest.warns(vbglmm.ConvergenceWarning, match="cannot weigh one peak"):
        fit = approximate(*model, priors=vbglmm.Priors.by_column())

    # The design is balanced, so each person's level and slope are sufficient. Integrate over the slopes' SD s, the
    # regression r of the levels on the standardised slopes, the SD e that is left, and sigma.
    y, days = sleep.Reaction.to_numpy().reshape(18, 10), np.arange(10) - 4.5
    lines = np.column_stack([y.mean(axis=1), y @ days / 82.5])
    (aa, ab), (_, bb) = 17 * np.cov(lines.T)
    residual = np.sum((y - lines[:, :1] - lines[:, 1:] * days) ** 2)
    grids = np.geomspace(1e-4, 20, 70), np.linspace(-90, 90, 61), np.arange(0.5, 90, 2), np.linspace(20, 40, 21)
    s, r, e, sigma = np.meshgrid(*grids, indexing="ij", sparse=True)
    a, b, c = r**2 + e**2 + sigma**2 / 10, s**2 + sigma**2 / 82.5, r * s
    density = -8.5 * np.log(a * b - c**2) - 0.5 * (b * aa + a * bb - 2 * c * ab) / (a * b - c**2)
    density += -144 * np.log(sigma) - 0.5 * residual / sigma**2
    at_zero, scale = np.hypot(r - 2004.5 * s, e), 2.5 * sleep.Reaction.std()
    density += sum(stats.t.logpdf(sd / scale, 3) for sd in (at_zero, s * sleep.Days.std(), sigma))
    weights = special.softmax(density + np.log(s * e / at_zero**2))
    draws = fit.draws(20_000)
    for share in ((draws["sd(Days|Subject)"] > 1.0).mean(), weights[grids[0] > 1.0].sum()):
        assert 0.03 < share < 0.5


@pytest.mark.filterwarnings("ignore:The prior conflicts")
def test_a_peak_that_only_the_data_lead_to_is_found():
    """Quadratic growth in uncentred age. The search first finds the peak where the priors flatten the curves."""
    generator = np.random.default_rng(0)
    child, t = np.repeat(np.arange(26), 9), np.tile(np.linspace(-1, 1, 9), 26)
    effects = generator.multivariate_normal([149, 6.5, 0.7], [[64, 8.3, 1.4], [8.3, 2.9, 0.9], [1.4, 0.9, 0.7]], 26)
    height = (effects[child] * t[:, None] ** np.arange(3)).sum(axis=1) + generator.normal(0, 0.45, len(t))
    data = {"height": height, "age": t + 13, "child": child}
    with (
        pytest.warns(vbglmm.VbglmmWarning, match="separate peaks"),
        pytest.warns(vbglmm.ConvergenceWarning, match="cannot weigh one peak"),
    ):
        fit = approximate("height ~ age + I(age^2) + (age + I(age^2) | child)", data, priors=vbglmm.Priors.by_column())
    assert not fit.converged
    assert 0.02 < (fit.draws()["sd(age|child)"] > 8.0).mean() < 0.98


@pytest.mark.parametrize(("ones", "mixed"), [(16, 0), (9, 1), (13, 3)])
def test_a_large_sd_ends_at_its_wall(ones, mixed):
    """Groups that are nearly all pure rule out small SDs sharply, and large ones hardly at all."""
    successes = np.array([0] * 11 + [4] * ones + [2] * mixed)
    data = {"y": (np.arange(4) < successes[:, None]).ravel(), "g": np.repeat(np.arange(len(successes)), 4)}
    with warnings.catch_warnings(action="ignore", category=vbglmm.VbglmmWarning):
        fit = approximate("y ~ (1 | g)", data, "binomial")
    centre, eta = special.logit(data["y"].mean()), np.linspace(-25, 25, 251)
    sd, mean = np.geomspace(0.5, 2000, 200)[:, None], centre + np.linspace(-20, 20, 41)
    normal = stats.norm.pdf(eta, mean[:, None], sd[:, :, None]) * 0.2
    density = stats.norm.logpdf(mean, centre, 5) + stats.t.logpdf(sd / 2.5, 3) + np.log(sd)
    for count, times, beyond in (
        (0, 11, special.ndtr((-25.1 - mean) / sd)),
        (4, ones, special.ndtr((mean - 25.1) / sd)),
        (2, mixed, 0.0),
    ):
        density += times * np.log(normal @ (special.expit(eta) ** count * special.expit(-eta) ** (4 - count)) + beyond)
    weights = special.softmax(density).sum(axis=1)
    expected = np.interp([0.025, 0.5], np.cumsum(weights) - weights / 2, sd[:, 0])
    np.testing.assert_allclose(fit.draws(20_000).iloc[:, -1].quantile([0.025, 0.5]), expected, rtol=0.03)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("level ~ (1 | Subject)", "gaussian"),
        ("level ~ Days + (Days | Subject)", "gaussian"),
        ("I(level + 2 * Days) ~ Days + (1 | Subject)", "gaussian"),
        ("level ~ (1 | Subject)", "gamma"),
    ],
)
def test_a_response_with_no_noise_is_refused(formula, family):
    sleep = datasets.load("sleepstudy")
    with pytest.raises(vbglmm.DataError, match="fits the response exactly"):
        approximate(formula, sleep.assign(level=sleep.groupby("Subject").Reaction.transform("mean")), family)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_priors_that_pin_an_sd_or_never_let_go_of_zero(make_panel, assert_same):
    data, formula = make_panel(30), "real ~ x + (x | id)"
    pinned = approximate(formula, data, priors={"sd(x|id)": vbglmm.priors.HalfNormal(1e-6)})
    assert_same(pinned.fixef(), approximate("real ~ x + (1 | id)", data).fixef())
    assert pinned.varcorr().loc["sd(x|id)", "upper"] == pytest.approx(2.241e-6, rel=0.03)
    with pytest.warns(vbglmm.ConvergenceWarning, match="no lower bound"):
        approximate(formula, data, priors={"sd(x|id)": vbglmm.priors.Gamma(0.001, 0.001)})


def test_counts_with_no_overdispersion_leave_alpha_unbounded(make_panel):
    assert "no upper limit on alpha" in str(
        approximate("count ~ x + (x | id)", make_panel(60), "negativebinomial").summary()
    )
    assert "Note" not in str(approximate("spread ~ x + (1 | id)", make_panel(300), "negativebinomial").summary())


def test_factorizations_dropped_to_save_memory_are_recomputed(monkeypatch):
    def states():
        fit = approximate("seizures ~ time + (1 | id)", datasets.load("epilepsy"), "poisson")
        return [each.state() for each in fit._posterior.effects.factorizations]

    kept, method, recomputed = states(), objective.LocalObjective.refactorize, []
    monkeypatch.setattr(
        objective.LocalObjective, "refactorize", lambda *given: recomputed.append(given) or method(*given)
    )
    monkeypatch.setattr(objective, "_KEPT_FLOATS", 0)
    monkeypatch.setattr(objective, "_FIRST_POINTS", 0)
    np.testing.assert_allclose(states(), kept, rtol=0.01, atol=0.01)
    assert len(recomputed) == len(kept)


def test_an_unfinished_iteration_is_reported(monkeypatch):
    monkeypatch.setattr(iterated, "_MAX_JOINT_STEPS", 0)
    monkeypatch.setattr(iterated.IteratedConditional, "_alternate", lambda self, visit, *_: visit)
    with pytest.warns(vbglmm.ConvergenceWarning, match="did not converge"):
        fit = approximate(
            "wheeze ~ age + (1 | id)",
            datasets.load("six_cities").head(200).assign(wheeze=np.arange(200) % 9 < 4),
            "binomial",
        )
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


def test_a_shoulder_far_below_the_mode_of_an_sd_matches_a_dense_grid():
    """Two large groups nearly agree. The likelihood falls gently towards zero, at a tenth of the most probable SD."""
    data = {"g": range(3), "y": [736, 1, 155], "n": [10374, 31, 1800]}
    priors = vbglmm.Priors({"Intercept": vbglmm.priors.Normal(0, 5)})
    fit = approximate("cbind(y, n - y) ~ (1 | g)", data, "binomial", priors=priors)

    # The large groups' likelihoods are normal in their logits, and the small one's is summed over a grid.
    sds = np.geomspace(1e-3, 100, 200)[:, None, None]
    first = special.logit(736 / 10374)
    second = np.linspace(-14.0, 1.0, 3001)[:, None]
    third = special.logit(155 / 1800)
    variances = 1 / 736 + 1 / 9638, 1 / 155 + 1 / 1645
    weights = [1 / (sds**2 + variance) for variance in variances]
    precision = sum(weights) + 1 / 25
    centre = (weights[0] * first + weights[1] * third) / precision
    of_large = 0.5 * np.log(weights[0] * weights[1] / precision)
    of_large -= 0.5 * (weights[0] * first**2 + weights[1] * third**2 - precision * centre**2)
    of_small = stats.norm.pdf(second, centre, np.sqrt(sds**2 + 1 / precision)) * stats.binom.pmf(
        1, 31, special.expit(second)
    )
    sds = sds.ravel()
    density = of_large.ravel() + np.log(of_small.sum(axis=(1, 2))) + stats.t.logpdf(sds / 2.5, 3) + np.log(sds)
    masses = special.softmax(density)
    expected = np.interp([0.16, 0.5, 0.84], np.cumsum(masses) - masses / 2, sds)
    np.testing.assert_allclose(fit.draws(20_000).iloc[:, -1].quantile([0.16, 0.5, 0.84]), expected, rtol=0.06)
