"""`residual=` against multivariate normals that are built from the definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import vbglmm
from vbglmm.inference.batched import BatchedObjective
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.objective import LocalObjective
from vbglmm.inference.sweep.layout import arrange
from vbglmm.priors import Fixed, Normal

VISITS = [1, 2, 4, 5]


@pytest.fixture(scope="module")
def trial():
    """Shuffled rows of 24 patients at six sites, with visits missing anywhere, and weights."""
    generator = np.random.default_rng(0)
    table = pd.DataFrame([(id, t) for id in range(24) for t in VISITS], columns=["id", "t"])
    table = table.assign(site=table["id"] // 4, arm=np.where(table["id"] % 2, "a", "b"), x=generator.normal(size=96))
    table = table.assign(when=table["t"] + generator.uniform(0, 0.8, 96), w=generator.uniform(0.5, 2.0, 96))
    table["y"] = 1.0 + 0.5 * table["x"] + generator.normal(size=24)[table["id"]] + generator.normal(size=96)
    return table.sample(frac=0.75, random_state=0)


def rows_of(table):
    return list(table.itertuples())


def covariance_of(residual, values, rows):
    """That of the errors at unit weight, from the parameters as users see them."""
    kind, has_arms = residual.partition("(")[0], "by" in residual

    def sd(row):
        if "log_sigma(x)" in values:
            return np.exp(values["log_sigma(Intercept)"] + values["log_sigma(x)"] * row.x)
        inside = "|".join([str(row.t)] * (kind == "us") + [row.arm] * has_arms)
        return values[f"sigma({inside})" if inside else "sigma"]

    def correlation(a, b):
        end = f"|{a.arm})" if has_arms else ")"
        if a.t == b.t:
            return 1.0
        if kind == "us":
            return values[f"rescor({min(a.t, b.t)},{max(a.t, b.t)}{end}"]
        if kind == "toep":
            return values[f"rho(residual,{abs(VISITS.index(a.t) - VISITS.index(b.t))}{end}"]
        if kind == "ou":
            return np.exp(-2 * abs(a.when - b.when) / values[f"range(residual{end}"])
        return values[f"rho(residual{end}"] ** (abs(a.t - b.t) if kind == "ar1" else 1)

    ids, sds = np.array([row.id for row in rows]), np.array([sd(row) for row in rows])
    correlations = np.zeros((len(rows), len(rows)))
    for a, b in np.argwhere(ids[:, None] == ids).tolist():
        correlations[a, b] = correlation(rows[a], rows[b])
    return correlations * np.outer(sds, sds)


def same(one, two, name):
    return one[name].to_numpy()[:, None] == two[name].to_numpy()


RESIDUALS = ["us(t | id)", "toep(factor(t, levels = c(1, 2, 4, 5)) | id)", "cs(t | id)", "ar1(t | id)", "ou(when | id)"]


@pytest.mark.parametrize("residual", RESIDUALS)
@pytest.mark.parametrize(
    ("by", "dispersion", "group"), [("", None, None), (", by = arm", None, "site"), ("", "~ x", "t"), ("", None, "id")]
)
def test_the_evidence_its_gradient_and_the_errors_algebra(residual, by, dispersion, group, trial, make_model):
    residual = f"{residual[:-1]}{by})"
    formula = "y ~ x" + (f" + (1 | {group})" if group else "")
    priors = vbglmm.Priors({"Intercept": Normal(0.5, 2), "x": Normal(0, 1)})
    model = make_model(formula, trial, priors=priors, weights="w", residual=residual, dispersion=dispersion)
    variance, generator = model.parameters.variance, np.random.default_rng(1)
    theta = variance.typical() + 0.4 * generator.normal(size=len(variance.names))
    values = dict(zip(variance.names, variance.natural(theta[None])[0], strict=True))
    np.testing.assert_allclose(variance.from_natural(np.array(list(values.values()))), theta, atol=1e-9)
    errors = covariance_of(residual, values, rows_of(trial)) / np.sqrt(np.outer(trial["w"], trial["w"]))
    whole = errors + 4.0 + np.outer(trial["x"], trial["x"])
    whole += values[f"sd(Intercept|{group})"] ** 2 * same(trial, trial, group) if group else 0.0
    expected = stats.multivariate_normal(np.full(len(trial), 0.5), whole).logpdf(trial["y"])

    layout = arrange(model)
    local = LocalObjective(make_conditional(model.parameters, layout, "blocks")).evaluate(theta[None])[0]
    batched = BatchedObjective(model.parameters, layout, lambda: None).evaluate(theta[None])[0]
    assert local.value - variance.log_prior(theta[None])[0] == pytest.approx(expected, abs=1e-8)
    assert batched.value == pytest.approx(local.value, abs=1e-8)
    np.testing.assert_allclose(local.gradient, batched.gradient, atol=1e-3)

    thetas, identity = np.tile(theta, (len(trial), 1)), np.eye(len(trial))
    root = model.errors.colour(thetas, identity)
    np.testing.assert_allclose(root @ root.T, errors, atol=1e-10)
    np.testing.assert_allclose(model.errors.whiten(thetas, root), identity, atol=1e-9)

    span = variance.auxiliary_span
    steps = 1e-5 * np.eye(len(theta))[span]
    pairs = np.indices(errors.shape).reshape(2, -1)
    slopes = (model.errors.covariances(theta + steps, *pairs) - model.errors.covariances(theta - steps, *pairs)) / 2e-5
    relative = np.linalg.solve(errors, slopes.T.reshape(-1, *errors.shape))
    information = 0.5 * np.einsum("aij,bji->ab", relative, relative)
    np.testing.assert_allclose(model.errors.information(theta), information, atol=1e-5)


def test_the_priors_of_a_matrix_are_what_they_say(trial):
    """LKJ(1) is uniform over correlation matrices, so rejection from a cube draws it."""
    prior = vbglmm.fit("y ~ 1", trial, residual="us(t | id)").prior(8000).draws(8000).filter(like="rescor")
    matrices = np.random.default_rng(0).uniform(-1, 1, (40_000, 4, 4))
    matrices[:, range(4), range(4)] = 1.0
    matrices = matrices[np.linalg.eigvalsh(matrices)[:, 0] > 0.0]
    for name, (row, column) in zip(prior, zip(*np.triu_indices(4, 1), strict=True), strict=True):
        assert stats.ks_2samp(prior[name], matrices[:, column, row]).pvalue > 1e-3

    lags = vbglmm.fit("y ~ 1", trial, residual=RESIDUALS[1]).prior(2000).draws(2000).filter(like="rho").to_numpy()
    last_partials = [np.linalg.solve(linalg.toeplitz([1.0, *own[:2]]), own)[-1] for own in lags]
    assert stats.kstest(last_partials, stats.uniform(-1, 2).cdf).pvalue > 1e-3


@pytest.fixture(scope="module")
def absent(trial):
    """Some missing visits of known patients, two visits of a new one, and one that was seen."""
    every = pd.MultiIndex.from_product([range(24), VISITS]).difference(pd.MultiIndex.from_frame(trial[["id", "t"]]))
    seen = trial[trial["id"] == 23].iloc[0]
    rows = pd.DataFrame([*every[:9], (99, 1), (99, 2), (23, seen["t"])], columns=["id", "t"])
    rows = rows.assign(site=rows["id"] // 4, arm=np.where(rows["id"] % 2, "a", "b"), x=0.3, w=1.5, when=rows["t"] + 0.4)
    rows.loc[11, "when"] = seen["when"]
    return rows


@pytest.mark.parametrize(
    ("residual", "family"),
    [
        *((each, "gaussian") for each in RESIDUALS[1:]),
        ("us(t | id, by = arm)", "gaussian"),
        ("us(t | id)", "lognormal"),
    ],
)
def test_a_missing_visit_is_given_those_that_were_seen(residual, family, trial, absent):
    """The answer is a mixture of normals over the fit's own draws of the variances."""
    is_log = family == "lognormal"
    data, weights = (trial.assign(y=np.exp(trial["y"] / 2), w=1.0), None) if is_log else (trial, "w")
    absent = absent.assign(w=1.0) if is_log else absent
    priors = vbglmm.Priors({"Intercept": Normal(0, 2), "x": Normal(0, 1)})
    fit = vbglmm.fit("y ~ x + (1 | site)", data, family, residual=residual, weights=weights, priors=priors)
    both = pd.concat([data, absent.assign(id=absent["id"].mask(absent.index == 11, 100))])
    count, means, covariances = len(data), [], []
    rows, weights, at_site = rows_of(both), np.sqrt(np.outer(both["w"], both["w"])), same(both, both, "site")
    of_beta = 4.0 + np.outer(both["x"], both["x"])
    for values in fit.draws(1500).to_dict("records"):
        whole = covariance_of(residual, values, rows) / weights + of_beta + values["sd(Intercept|site)"] ** 2 * at_site
        solved = np.linalg.solve(whole[:count, :count], whole[:count, count:])
        means.append(solved.T @ (np.log(data["y"]) if is_log else data["y"]))
        covariances.append(whole[count:, count:] - whole[count:, :count] @ solved)
    means, sds = np.array(means), np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    covariance = np.mean(covariances, axis=0) + np.cov(means.T)
    sd = np.sqrt(covariance.diagonal())

    link = np.log if is_log else np.asarray
    predicted = fit.predict(absent, kind="response", prob=0.8)
    for end, tail in (("lower", 0.1), ("upper", 0.9)):
        np.testing.assert_allclose(
            special.ndtr((link(predicted[end].to_numpy()) - means) / sds).mean(0), tail, atol=0.02
        )
    for drawn in (
        fit.simulate(6000, absent, effects="conditional"),
        fit.predict(absent, kind="response", draws=6000).T,
    ):
        drawn = link(drawn.to_numpy())
        np.testing.assert_allclose((drawn.mean(axis=1) - means.mean(axis=0)) / sd, 0.0, atol=0.08)
        np.testing.assert_allclose((np.cov(drawn) - covariance) / np.outer(sd, sd), 0.0, atol=0.1)


KNOWN = {"sigma": 1.2, "rho(residual)": 0.6, "sd(Intercept|site)": 0.5}


@pytest.fixture(scope="module")
def known_fit(trial):
    priors = {name: Fixed(value) for name, value in KNOWN.items()} | {"Intercept": Normal(0, 3)}
    return vbglmm.fit("y ~ (1 | site)", trial, residual="ar1(t | id)", weights="w", priors=vbglmm.Priors(priors))


def test_held_out_scores(known_fit, trial):
    def kernel(rows):
        errors = covariance_of("ar1", KNOWN, rows_of(rows)) / np.sqrt(np.outer(rows["w"], rows["w"]))
        return errors + 0.25 * same(rows, rows, "site")

    score = known_fit.lpds(2)
    assert score.by_group.index.name == "site"
    folds = trial["site"].map(score.by_group["fold"])
    for label, (fold, found) in score.by_group.iterrows():
        training, unit = trial[folds != fold], trial[trial["site"] == label]
        intercept = 9.0 * np.linalg.solve(kernel(training) + 9.0, training["y"]).sum()
        assert found == pytest.approx(
            stats.multivariate_normal.logpdf(unit["y"] - intercept, cov=kernel(unit)), abs=1e-3
        )
    with pytest.raises(vbglmm.VbglmmError, match="whole groups of residual="):
        known_fit.lpds(2, by="t")


def test_the_pointwise_likelihood_leaves_one_row_out(known_fit, trial):
    data = known_fit.to_arviz(draws=2, chains=1)
    effects = data.posterior["1|site"].to_numpy()[0, 0]
    errors = trial["y"].to_numpy() - data.posterior["Intercept"].to_numpy()[0, 0] - effects[trial["site"]]
    covariance = covariance_of("ar1", KNOWN, rows_of(trial)) / np.sqrt(np.outer(trial["w"], trial["w"]))
    whole = stats.multivariate_normal.logpdf(errors, cov=covariance)
    for row in range(5):
        others = np.arange(len(trial)) != row
        rest = stats.multivariate_normal.logpdf(errors[others], cov=covariance[np.ix_(others, others)])
        assert data.log_likelihood["y"].to_numpy()[0, 0, row] == pytest.approx(whole - rest)


def test_the_checks_use_whitened_errors():
    plan = pd.DataFrame({"id": np.arange(1500) // 10, "t": np.arange(1500) % 10})
    truth = {"Intercept": 0.0, "sigma": 2.0, "rho(residual)": 0.8}
    plan["y"] = vbglmm.simulate("~ 1", plan, residual="ar1(t | id)", parameters=truth)["sim_1"]
    right, wrong = (vbglmm.fit("y ~ 1", plan, residual=f"{kind}(t | id)") for kind in ("ar1", "cs"))
    scores = special.ndtri(right.residuals("quantile").to_numpy()).reshape(150, 10)
    assert scores.std() == pytest.approx(1.0, abs=0.06)
    assert abs(np.mean(scores[:, 1:] * scores[:, :-1])) < 0.07
    assert not right.check(time="t").table["flagged"].any()
    assert wrong.check(time="t").table.loc["serial", "flagged"]
    assert vbglmm.compare({"wrong": wrong, "right": right}).index[0] == "right"


def test_joint_draws_of_effects_follow_their_own_correlation():
    """A random intercept and a long memory trade off, so an effect must be drawn at its own θ."""
    plan = pd.DataFrame({"id": np.arange(96) // 8, "t": np.arange(96) % 8})
    truth = {"Intercept": 0.0, "sigma": 1.0, "rho(residual)": 0.7, "sd(Intercept|id)": 0.7}
    plan["y"] = vbglmm.simulate("~ (1 | id)", plan, residual="ar1(t | id)", parameters=truth, seed=3)["sim_1"]
    fit = vbglmm.fit("y ~ (1 | id)", plan, residual="ar1(t | id)")
    draws, effects = fit.draws(2000), fit.ranef(draws=2000).to_numpy()
    lags = np.abs(np.subtract.outer(range(8), range(8)))
    scores = []
    for (intercept, sd, sigma, rho), own in zip(draws.to_numpy(), effects, strict=True):
        row = np.linalg.solve(sigma**2 * rho**lags, np.ones(8))
        precision = row.sum() + sd**-2
        scores.append((own - (plan["y"].to_numpy().reshape(12, 8) - intercept) @ row / precision) * precision**0.5)
    assert np.std(scores) == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize(
    ("terms", "residual"),
    [("x", "us(t | id)"), ("x + (1 | site)", "ar1(t | id, by = arm)"), ("(1 | id:half)", "ou(t | id)")],
)
def test_pieces_give_the_whole_fit(terms, residual, make_panel):
    data = make_panel(120, 4).assign(t=lambda d: d.groupby("id").cumcount())
    data = data.assign(arm=data["id"] % 2, half=data["t"] // 2)
    whole, divided = (vbglmm.fit(f"real ~ {terms}", data, residual=residual, pieces=count) for count in (None, 3))
    assert divided.converged and divided.diagnostics["pieces"] == 3
    for table in ("fixef", "varcorr", "predict"):
        one, two = (getattr(fit, table)() for fit in (whole, divided))
        np.testing.assert_allclose((one["mean"] - two["mean"]) / one["sd"], 0.0, atol=0.1)
        np.testing.assert_allclose(one["sd"], two["sd"], rtol=0.1)
