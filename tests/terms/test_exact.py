"""With its variances known, a Gaussian model is a Gaussian process, whose every answer dense algebra gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, stats

import vbglmm
from vbglmm.inference import structured
from vbglmm.linalg.direct import cholmod
from vbglmm.priors import Fixed, Normal

SIGMA = 0.5


def same(one, two, name):
    return one[name].to_numpy()[:, None] == two[name].to_numpy()


def lagged(one, two, rho):
    return rho ** np.abs(np.subtract.outer(one["t"].to_numpy(), two["t"].to_numpy()))


def smooth_kernel(fitted, one, two, k=10):
    """The prior covariance of a smooth from its definition, with SciPy's splines and a numerical penalty."""
    knots = np.quantile(np.unique(fitted["x"]), np.linspace(0, 1, k))
    spline = interpolate.CubicSpline(knots, np.eye(k), bc_type="natural")
    penalty = integrate.quad_vec(lambda x: np.outer(spline(x, 2), spline(x, 2)), *knots[[0, -1]], points=knots[1:-1])[0]

    def basis(table):
        inside = np.clip(x := table["x"].to_numpy(), *knots[[0, -1]])
        return spline(inside) + spline(inside, 1) * (x - inside)[:, None]

    line = np.column_stack([np.ones(k), knots])
    rest = np.eye(k) - line @ np.linalg.lstsq(basis(fitted) @ line, basis(fitted))[0]
    covariance = rest @ np.linalg.pinv(penalty, 1e-10) @ rest.T
    return basis(one) @ covariance @ basis(two).T / np.trace(basis(fitted) @ covariance @ basis(fitted).T) * len(fitted)


def related(A, one, two, name="id"):
    return A.loc[one[name], two[name]].to_numpy()


def slopes(one, two):
    first, second = (np.column_stack([np.ones(len(each)), each["x"]]) for each in (one, two))
    return first @ np.array([[0.36, -0.06], [-0.06, 0.04]]) @ second.T


def compound(one, two):
    sd = {"a": 0.5, "b": 0.7, "c": 0.9}
    return np.outer(one["f"].map(sd), two["f"].map(sd)) * np.where(same(one, two, "f"), 1.0, -0.3) * same(one, two, "g")


# Each has its terms, its known parameters, its kernel given (fitted rows, A, two tables), and any fixed slopes.
MODELS = {
    "series": (
        "ar1(t | g)",
        {"sd(ar1(t|g))": 0.8, "rho(ar1(t|g))": 0.7},
        lambda d, A, a, b: 0.64 * lagged(a, b, 0.7) * same(a, b, "g"),
    ),
    "two series and groups": (
        "(1 | g) + ar1(t | g) + ar1(t)",
        {"sd(Intercept|g)": 0.4, "sd(ar1(t|g))": 0.8, "rho(ar1(t|g))": -0.6, "sd(ar1(t))": 0.3, "rho(ar1(t))": 0.9},
        lambda d, A, a, b: (0.16 + 0.64 * lagged(a, b, -0.6)) * same(a, b, "g") + 0.09 * lagged(a, b, 0.9),
    ),
    "genetic and permanent": (
        "(1 | gr(id, precision = P)) + (1 | id) + (1 | gr(mate, cov = A))",
        {"sd(Intercept|gr(id))": 0.6, "sd(Intercept|id)": 0.3, "sd(Intercept|gr(mate))": 0.2},
        lambda d, A, a, b: 0.36 * related(A, a, b) + 0.09 * same(a, b, "id") + 0.04 * related(A, a, b, "mate"),
    ),
    "related slopes": (
        "(x | gr(id, cov = A))",
        {"sd(Intercept|gr(id))": 0.6, "sd(x|gr(id))": 0.2, "cor(Intercept,x|gr(id))": -0.5},
        lambda d, A, a, b: slopes(a, b) * related(A, a, b),
    ),
    "compound": (
        "cs(0 + f | g)",
        {"sd(f[a]|g)": 0.5, "sd(f[b]|g)": 0.7, "sd(f[c]|g)": 0.9, "rho(cs(f|g))": -0.3},
        lambda d, A, a, b: compound(a, b),
    ),
    "smooth": ("s(x, k = 7)", {"sd(s(x))": 1.5}, lambda d, A, a, b: 2.25 * smooth_kernel(d, a, b, 7)),
    "all": (
        "s(x) + ar1(t | g) + (1 | gr(id, cov = A))",
        {"sd(s(x))": 1.0, "sd(ar1(t|g))": 0.8, "rho(ar1(t|g))": 0.7, "sd(Intercept|gr(id))": 0.6},
        lambda d, A, a, b: (
            smooth_kernel(d, a, b) + 0.64 * lagged(a, b, 0.7) * same(a, b, "g") + 0.36 * related(A, a, b)
        ),
    ),
}


def known_fit(name, study, context, **arguments):
    """The fit, the random terms' kernel, and that of the fixed effects."""
    terms, known, kernel = MODELS[name]
    has_line = terms.startswith("s(")
    priors = {key: Fixed(value) for key, value in (known | {"sigma": SIGMA}).items()}
    priors |= dict.fromkeys(["Intercept", "s(x)"][: 1 + has_line], Normal(0.0, 3.0))
    fit = vbglmm.fit(f"y ~ {terms}", study, priors=vbglmm.Priors(priors), context=context, **arguments)
    return (
        fit,
        lambda one, two: kernel(study, context["A"], one, two),
        lambda one, two: 9.0 * (1.0 + has_line * np.outer(one["x"], two["x"])),
    )


@pytest.fixture(scope="module")
def new_rows(study):
    """Later, earlier and skipped times, a new series, animals with no rows, and x beyond the knots."""
    skipped = next(t for t in range(2, 14) if t not in set(study["t"][study["g"] == 3]))
    return pd.DataFrame(
        {
            "g": [0, 0, 0, 1, 3, 99, 99, study["g"][0]],
            "t": [16, 17, 30, -2, skipped, 4, 5, study["t"][0]],
            "id": ["a58", "a59", "a0", "a20", "a57", "a30", "a30", study["id"][0]],
            "mate": ["a50", "a1", "a2", "a3", "a4", "a5", "a6", "a7"],
            "x": [7.5, 7.0, -1.0, 3.0, 2.0, 1.0, 5.0, 0.5],
            "f": list("abcabcab"),
        }
    )


def conditional(study, new, kernel):
    solved = np.linalg.solve(kernel(study, study) + SIGMA**2 * np.eye(len(study)), kernel(study, new))
    return solved.T @ study["y"], kernel(new, new) - kernel(new, study) @ solved


@pytest.mark.parametrize("route", ["batched", "blocks", "no cholmod", "auto"])
@pytest.mark.parametrize("name", MODELS)
def test_evidence_and_predictions(name, route, study, context, new_rows, monkeypatch):
    if route != "batched":
        monkeypatch.setattr(structured, "is_batchable", lambda *_: False)
    if route == "no cholmod":
        monkeypatch.setattr(cholmod, "obstacle", lambda: ("it is hidden", False))
    fit, random, fixed = known_fit(name, study, context, solver="blocks" if route == "blocks" else "auto")
    covariance = random(study, study) + fixed(study, study) + SIGMA**2 * np.eye(len(study))
    assert fit.converged
    assert fit.elbo == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(study["y"]), abs=0.03)
    for new in (study, new_rows):
        mean, covariance = conditional(study, new, lambda a, b: random(a, b) + fixed(a, b))
        predicted, sd = fit.predict(new, kind="link"), np.sqrt(covariance.diagonal())
        np.testing.assert_allclose((predicted["mean"] - mean) / sd, 0.0, atol=0.01)
        np.testing.assert_allclose(predicted["sd"], sd, rtol=0.02)


@pytest.mark.parametrize("name", ["two series and groups", "related slopes", "all"])
def test_simulations_are_joint(name, study, context, new_rows):
    fit, random, fixed = known_fit(name, study, context)
    mean, covariance = conditional(study, new_rows, lambda a, b: random(a, b) + fixed(a, b))
    drawn = fit.simulate(20_000, new_rows, effects="conditional").to_numpy()
    covariance, sd = covariance + SIGMA**2 * np.eye(len(mean)), drawn.std(axis=1)
    np.testing.assert_allclose((drawn.mean(axis=1) - mean) / sd, 0.0, atol=0.03)
    np.testing.assert_allclose((np.cov(drawn) - covariance) / np.outer(sd, sd), 0.0, atol=0.04)


@pytest.mark.parametrize("name", ["two series and groups", "genetic and permanent"])
def test_new_effects_have_their_prior(name, study, context):
    fit, random, _ = known_fit(name, study, context)
    rows = study.sort_values(["g", "t"]).head(30)
    expected = random(rows, rows) + SIGMA**2 * np.eye(30) + fit.vcov().iloc[0, 0]
    np.testing.assert_allclose(np.cov(fit.simulate(20_000, rows).to_numpy()), expected, atol=0.05)


def test_the_population_keeps_its_curve(study, context, new_rows):
    fit, random, fixed = known_fit("all", study, context)
    weights = np.linalg.solve(random(study, study) + fixed(study, study) + SIGMA**2 * np.eye(len(study)), study["y"])
    curve = (smooth_kernel(study, new_rows, study) + fixed(new_rows, study)) @ weights
    for effects in ("zero", "marginal", "~0"):
        np.testing.assert_allclose(fit.predict(new_rows[["x"]], effects=effects)["mean"], curve, atol=0.01)
    means = fit.marginal_means({"x": new_rows["x"]})
    np.testing.assert_allclose(means[["mean", "sd"]], fit.predict(new_rows, effects="zero")[["mean", "sd"]], rtol=0.04)
    own = curve + 0.36 * related(context["A"], new_rows, study) @ weights
    np.testing.assert_allclose(fit.predict(new_rows[["x", "id"]], effects=["gr(id)"])["mean"], own, atol=0.01)


@pytest.mark.parametrize(("name", "by"), [("series", "g"), ("two series and groups", "g"), ("related slopes", "id")])
def test_held_out_scores(name, by, study, context):
    fit, random, fixed = known_fit(name, study, context)
    score = fit.lpds(2, by=by)
    folds = study[by].map(score.by_group["fold"])
    for label, (fold, found) in score.by_group.iterrows():
        training, unit = study[folds != fold], study[study[by] == label]
        noisy = random(training, training) + SIGMA**2 * np.eye(len(training))
        intercept = 9.0 * np.linalg.solve(noisy + fixed(training, training), training["y"]).sum()
        mean, covariance = conditional(training.assign(y=training["y"] - intercept), unit, random)
        normal = stats.multivariate_normal(intercept + mean, covariance + SIGMA**2 * np.eye(len(unit)))
        assert found == pytest.approx(normal.logpdf(unit["y"]), abs=1e-3)


@pytest.mark.parametrize("name", ["two series and groups", "related slopes", "compound", "all"])
def test_the_gradient_is_that_of_the_bound(name, study, context, make_model):
    from vbglmm.inference.conditional.iterated import make_conditional
    from vbglmm.inference.objective import LocalObjective
    from vbglmm.inference.sweep.layout import arrange

    model = make_model(f"y ~ {MODELS[name][0]}", study, context=context)
    objective = LocalObjective(make_conditional(model.parameters, arrange(model), "blocks"))
    theta = model.parameters.variance.typical() + 0.2
    steps = 1e-4 * np.eye(len(theta))
    slope = (objective.log_density(theta + steps) - objective.log_density(theta - steps)) / 2e-4
    np.testing.assert_allclose(objective.evaluate(theta[None])[0].gradient, slope, rtol=1e-5, atol=1e-4)
