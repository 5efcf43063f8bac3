"""The compiled density against SciPy and dense algebra, and its gradient against finite differences."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from vbglmm import Priors, pedigree
from vbglmm.covariance.levels import Entries
from vbglmm.priors import LKJ, Gamma, HalfNormal, LogNormal
from vbglmm.sampler import joint as joint_module
from vbglmm.sampler import tape, unknowns
from vbglmm.sampler.adaptation import adapt, first_metric
from vbglmm.sampler.cost import seconds_per_gradient
from vbglmm.sampler.joint import JointPosterior
from vbglmm.sampler.settings import RoughDraws
from vbglmm.sampler.warp import Warp

NAMED = Priors({"sd(Intercept|id)": Gamma(2, 3), "sd(far|id)": HalfNormal(1), "cor(Intercept,far|id)": LKJ(3)})
CASES = {
    "no groups": ("binary ~ x + arm", "binomial", None, None),
    "no fixed effects": ("count ~ 0 + (1 | id) + offset(x / 3)", "poisson", None, None),
    "nested": ("binary ~ x + (1 | site) + (1 | id)", "binomial", "probit", None),
    "crossed slopes": ("count ~ x + (x | id) + (x || arm)", "poisson", None, None),
    "named priors": ("binary ~ x + (far | id)", "binomial", "cloglog", NAMED),
    "orthonormal": ("spread ~ x + (far | id)", "negativebinomial", None, Priors({"alpha": LogNormal(1, 1)})),
    "wishart": ("positive ~ arm + (x + arm | id)", "gamma", None, Priors.wishart()),
    "many fixed effects": ("binary ~ C(id) * x + (1 | arm)", "binomial", None, None),
    "smooth": ("count ~ arm + s(x) + (1 | id)", "poisson", None, None),
    "beta": ("share ~ x + (1 | id)", "beta", None, None),
    "ordinal": ("grade ~ x + (x | id) + (1 | site)", "ordinal", None, None),
    "weibull": ("Surv(positive, binary) ~ x + (1 | id)", "weibull", None, None),
    "gaussian": ("real ~ x + (x | id) + (1 | site) + (1 | arm)", "gaussian", None, None),
}


@pytest.fixture(params=["moving", "frozen"])
def updates(request, monkeypatch):
    """Either every update of the elimination moves with θ, or none does and nothing is integrated out."""
    monkeypatch.setattr(joint_module, "should_freeze", lambda *_: request.param == "frozen")
    monkeypatch.setattr(joint_module, "should_integrate", lambda *_: request.param == "moving")
    return request.param


@pytest.fixture
def model_of(make_model, make_panel):
    def make(name):
        formula, family, link, priors = CASES[name]
        data = make_panel(7, 5).eval("far = 4 + x").assign(w=np.arange(35) % 3 + 1.0)
        data["grade"] = np.arange(35) ** 2 % 5 + np.arange(35) % 2
        return make_model(formula, data, family, link, priors, weights=None if family == "binomial" else "w")

    return make


def build(model, spread=1.0):
    """The joint posterior, about draws that are nothing like it."""
    generator = np.random.default_rng(0)
    variance = model.parameters.variance
    beta = 0.2 * spread * generator.normal(size=(30, len(model.parameters.fixed.names)))
    theta = variance.typical() + 0.3 * spread * generator.normal(size=(30, len(variance.names)))
    effects = [0.3 * spread * generator.normal(size=(30, factor.levels, factor.width)) for factor in model.factors]
    return JointPosterior(model, RoughDraws(beta, theta, effects), {})


def at(joint, target, position):
    """The log density, its gradient, and (θ, α) at a position."""
    evaluated = joint.at_positions(target, position[None])
    return evaluated.values[0], evaluated.gradients[0], evaluated.draws[0]


def derivative(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(point + step) - function(point - step)) / 2e-5 for step in steps])


def covariances(model, theta, among):
    roots = model.parameters.variance.user_roots(theta[None])
    return [
        np.kron(among(each.levels, theta), root[0] @ root[0].T) for each, root in zip(model.factors, roots, strict=True)
    ]


def plain_density(model, joint, draw, among):
    """log p(y, β, b, θ) in the user's coordinates, with α integrated out if the sampler does that."""
    parameters, theta, alpha = model.parameters, draw[: joint.count], draw[joint.count :]
    fixed, auxiliary = parameters.fixed, parameters.variance.auxiliary_values(theta[None])[:, 0]
    columns = [model.X.toarray()]
    columns += [
        (np.eye(f.levels)[f.codes][:, :, None] * f.values[:, None]).reshape(model.rows, -1) for f in model.factors
    ]
    means = [fixed.prior_mean, *(np.zeros(each.shape[1]) for each in columns[1:])]
    priors = [fixed.to_user @ np.linalg.inv(fixed.prior.precision) @ fixed.to_user.T, *covariances(model, theta, among)]
    total, offset = parameters.variance.log_prior(theta[None])[0], 0.0 if model.offset is None else model.offset
    if joint.is_marginal:
        covariance = sum(each @ prior @ each.T for each, prior in zip(columns, priors, strict=True))
        if model.errors is None:
            covariance += np.diag(auxiliary[0] ** 2 / model.response.weights)
        else:  # tests/dependence holds these to their definitions
            pairs = np.indices(covariance.shape).reshape(2, -1)
            covariance += model.errors.covariances(theta[None], *pairs).reshape(covariance.shape)
        return total + stats.multivariate_normal.logpdf(model.response.y, columns[0] @ means[0] + offset, covariance)
    values = [joint.unknowns.user_beta(alpha[None])[0], *map(np.ravel, joint.unknowns.user_effects(alpha[None]))]
    total += sum(
        stats.multivariate_normal.logpdf(*each) for each in zip(values, means, priors, strict=True) if each[0].size
    )
    eta = offset + np.hstack(columns) @ np.concatenate(values)
    return total + parameters.family.log_likelihood(model.response, eta, auxiliary).sum()


def with_every_bend(target):
    """The density under a metric with a warp and a growth in each element, whatever the draws called for."""
    generator = np.random.default_rng(2)
    metric = target.metric
    count = len(metric.centre)
    warp = Warp(generator.uniform(-0.7, 0.7, count), metric.centre + 0.1, np.full(count, 0.2))
    return target._replace(metric=metric._replace(warp=warp, growth=generator.normal(0.0, 0.2, count)))


def check(model, among=lambda levels, theta: np.eye(levels), tolerance=1e-5):
    joint = build(model)
    target = with_every_bend(adapt(joint, joint.rough_draws, first_metric(joint)))

    def in_model(position):
        """The log density, and then the model's own θ and α."""
        value, _, draw = at(joint, target, position)
        return np.concatenate([[value], joint.whole_theta(draw[None, : joint.count])[0], draw[joint.count :]])

    gaps = []
    for position in np.random.default_rng(1).normal(size=(3, target.dimension)):
        value, gradient, draw = at(joint, target, position)
        slopes = derivative(in_model, position)
        np.testing.assert_allclose(gradient, slopes[:, 0], rtol=tolerance, atol=tolerance)
        jacobian = np.linalg.slogdet(slopes[:, 1 : 1 + target.dimension])[1]
        gaps.append(value - jacobian - plain_density(model, joint, in_model(position)[1:], among))
        np.testing.assert_allclose(joint.at_draws(target, draw[None]).positions[0], position, atol=1e-7)
    assert np.ptp(gaps) < tolerance
    return joint


@pytest.mark.parametrize("name", CASES)
def test_the_density_is_the_posterior_times_its_jacobian(name, model_of, updates):
    assert check(model_of(name)).is_marginal == (name == "gaussian" and updates == "moving")


@pytest.mark.parametrize("name", ["crossed slopes", "gaussian"])
def test_levels_may_have_a_precision_that_depends_on_theta(name, model_of, updates, monkeypatch):
    """Every factor's levels form an AR(1) series, whose correlation is tanh of θ's first element."""

    def series(levels, rho):
        inner, scale = np.r_[0, np.ones(levels - 2), 0], 1 / (1 - rho**2)
        matrices = np.eye(levels), np.diag(inner), np.eye(levels, k=1) + np.eye(levels, k=-1)
        weights = [scale, scale * rho**2, -scale * rho]
        entries = Entries.of(list(map(sparse.coo_array, matrices)))
        return unknowns.AmongLevels(weights, [1.0] * 3, entries, (levels - 1) * np.log(scale))

    def among_levels(model, theta):
        return [series(factor.levels, np.tanh(theta[0, 0])) for factor in model.factors]

    monkeypatch.setattr(unknowns, "among_levels", among_levels)
    check(model_of(name), lambda levels, theta: np.tanh(theta[0]) ** np.abs(np.subtract(*np.indices((levels,) * 2))))


@pytest.mark.parametrize(
    ("terms", "residual", "dispersion"),
    [
        ("x", "us(t | id, by = arm)", None),
        ("x + (1 | t)", "toep(t | id)", "~ x"),
        ("(x | id)", "ar1(t | id)", None),
        ("(1 | site)", "cs(t | id, by = arm)", None),
        ("s(x, k = 4)", "ou(x | id)", "~ arm"),
    ],
)
def test_correlated_errors_have_their_density(terms, residual, dispersion, make_model, make_panel):
    data = make_panel(12, 4).assign(t=lambda d: d.groupby("id").cumcount(), w=np.arange(48) % 3 + 1.0)
    data = data.assign(arm=np.where(data["id"] % 2, "a", "b")).iloc[:40]
    assert check(make_model(f"real ~ {terms}", data, weights="w", residual=residual, dispersion=dispersion)).is_marginal


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("term", ["gp(x, w)", "gp(x, w | arm, nu = 0.5)", "ou(x | site)", "bym2(id, graph = W)"])
def test_fields_and_maps_have_their_density(term, family, make_model, make_panel, updates):
    """The sampler's own interpolation of a field's table is held to that of the variational fit."""
    data = make_panel(7, 3).assign(w=np.arange(21) % 3 + 1.0)
    context = {"W": pd.DataFrame({"a": [0, 1, 2, 0, 4, 6], "b": [1, 2, 3, 2, 5, None]})}
    model = make_model(f"count ~ {term}", data, family, weights="w", context=context)
    among = model.parameters.variance.terms[0].among

    def correlations(levels, theta):
        return np.linalg.inv(among.entries.matrix(among.weights(theta[None, 1:2])[0][0], levels).toarray())

    check(model, correlations, 1e-3)


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("real", "student"), ("real", "gaussian")])
def test_draws_that_are_all_alike_do_not_make_a_likelihood_look_gaussian(response, family, make_model, make_panel):
    model = make_model(f"{response} ~ x + (1 | id)", make_panel(7, 5), family)
    assert build(model, spread=0.0).is_marginal == (family == "gaussian")


def test_densely_related_levels_are_rotated_and_keep_their_posterior(make_model, updates):
    """Some levels have no rows, and the rows have weights."""
    generator = np.random.default_rng(0)
    markers = generator.normal(size=(12, 20))
    kinship = markers @ markers.T / 20
    data = pd.DataFrame({"g": 1 + generator.integers(10, size=30), "h": np.arange(30) % 3})
    data = data.assign(x=generator.normal(size=30), y=generator.normal(size=30), w=generator.uniform(0.5, 2.0, 30))
    context = {"K": pd.DataFrame(kinship, 1 + np.arange(12), 1 + np.arange(12))}
    model = make_model("y ~ x + (1 | h) + (1 | gr(g, cov = K))", data, context=context, weights="w")
    among = model.parameters.variance.terms[1].among
    covariance = np.linalg.inv(among.entries.matrix(np.ones(1), among.levels).toarray()) / among.variance
    joint = check(model, lambda levels, theta: covariance if levels == 12 else np.eye(levels))

    assert joint.workload.entries < 18 * 19 / 2 - 50  # a full triangle's, less most of the 66 among the levels
    alpha = generator.normal(size=(2, joint.size))
    again = joint.unknowns.join(joint.unknowns.working_beta(alpha), joint.unknowns.working_effects(alpha))
    np.testing.assert_allclose(again, alpha)


def test_a_factor_that_follows_a_pedigree_causes_little_fill(make_model):
    """Taken after the whole pedigree, the 200 litters would be fully joined, at a cost of 200³ / 6 updates."""
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"id": 300 + np.arange(600), "sire": generator.integers(1, 21, 600)})
    table["dam"] = 21 + np.arange(600) % 200
    context = {"P": pedigree(table)}
    table["y"] = generator.normal(size=600)
    joint = build(make_model("y ~ (1 | gr(id, precision = P)) + (1 | dam)", table, context=context))
    assert joint.is_marginal
    assert joint.workload.listed_updates + joint.workload.panel_updates < 40_000


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "terms", ["(x | g)", "(1 | g) + (1 | nest)", "(1 | g) + (1 | cross)", "s(x) + ar1(t | g)", "C(nest) + (1 | g)"]
)
def test_the_estimate_from_sizes_is_near_that_from_the_pattern(terms, family, make_model):
    generator = np.random.default_rng(0)
    g, t = np.divmod(np.arange(2000), 5)
    data = pd.DataFrame({"g": g, "t": t, "nest": g // 20, "cross": generator.integers(100, size=2000)})
    data = data.assign(x=generator.normal(size=2000), y=generator.poisson(2.0, 2000))
    model = make_model(f"y ~ {terms}", data, family)
    assert 1 / 3 < seconds_per_gradient(model) / build(model).workload.seconds < 3


def test_the_estimate_allocates_little(make_model):
    rows = np.arange(400_000)
    model = make_model("y ~ (1 | g) + (1 | h)", {"y": rows % 2, "g": rows // 20, "h": rows % 997}, "binomial")
    tracemalloc.start()
    seconds = seconds_per_gradient(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert seconds > 1e-3 and peak < 2 * len(rows)


def test_a_branch_on_theta_cannot_be_recorded():
    theta = tape.Recorder(1).theta
    for function in (lambda: np.maximum(theta, 0.0), lambda: np.where(theta, 1.0, 0.0), lambda: theta.astype(float)):
        with pytest.raises(TypeError):
            function()
