"""The compiled density against SciPy and dense algebra, and its gradient against finite differences."""

import numpy as np
import pytest
from scipy import sparse, stats

from vbglmm import Priors
from vbglmm.priors import LKJ, Gamma, HalfNormal, LogNormal
from vbglmm.sampler import joint as joint_module
from vbglmm.sampler import tape, unknowns
from vbglmm.sampler.adaptation import adapt, evaluate, first_metric
from vbglmm.sampler.joint import JointPosterior
from vbglmm.sampler.nuts import STATISTICS, advance, new_state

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
    "beta": ("share ~ x + (1 | id)", "beta", None, None),
    "gaussian": ("real ~ x + (x | id) + (1 | site) + (1 | arm)", "gaussian", None, None),
}


@pytest.fixture(params=["moving", "frozen"])
def updates(request, monkeypatch):
    """Either every update of the elimination moves with θ, or none does and nothing is integrated out."""
    for name in ("_PASSES_BY_LEVELS", "_PASSES_TO_INTEGRATE", "_FREE_UPDATES"):
        monkeypatch.setattr(joint_module, name, 1e9 if request.param == "moving" else 0)
    return request.param


@pytest.fixture
def model_of(make_model, make_panel):
    def make(name):
        formula, family, link, priors = CASES[name]
        data = make_panel(7, 5).eval("far = 4 + x").assign(w=np.arange(35) % 3 + 1.0)
        return make_model(formula, data, family, link, priors, weights=None if family == "binomial" else "w")

    return make


def prepare(model):
    """The density, in coordinates fitted to draws that are nothing like the posterior."""
    generator, parameters = np.random.default_rng(0), model.parameters
    beta = 0.2 * generator.normal(size=(30, len(parameters.fixed.names)))
    theta = parameters.variance.typical() + 0.3 * generator.normal(size=(30, len(parameters.variance.names)))
    effects = [0.3 * generator.normal(size=(30, factor.levels, factor.width)) for factor in model.factors]
    joint = JointPosterior(model, beta, theta, effects, {})
    return joint, adapt(joint, joint.first_draws, first_metric(joint))[0]


def at(joint, target, position):
    """The log density, its gradient, and (θ, α) at a position."""
    state, work, output = (
        new_state(position),
        joint.new_work(),
        np.empty((1, len(STATISTICS) + joint.count + joint.size)),
    )
    normals = np.zeros((1, joint.count + joint.size))
    advance(target, work, state, np.zeros(3), normals, np.zeros(1, np.uint64), output)  # with steps of no length
    return output[0, 0], state[1, : len(position)], output[0, len(STATISTICS) :]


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
        covariance += np.diag(auxiliary[0] ** 2 / model.response.weights)
        return total + stats.multivariate_normal.logpdf(model.response.y, columns[0] @ means[0] + offset, covariance)
    values = [joint.unknowns.user_beta(alpha), *map(np.ravel, joint.unknowns.user_effects(alpha))]
    total += sum(
        stats.multivariate_normal.logpdf(*each) for each in zip(values, means, priors, strict=True) if each[0].size
    )
    eta = offset + np.hstack(columns) @ np.concatenate(values)
    return total + parameters.family.log_likelihood(model.response, eta, auxiliary).sum()


def check(model, among=lambda levels, theta: np.eye(levels)):
    joint, target = prepare(model)
    gaps = []
    for position in np.random.default_rng(1).normal(size=(3, target.dimension)):
        value, gradient, draw = at(joint, target, position)
        slopes = derivative(lambda point: np.append(*at(joint, target, point)[::2]), position)
        np.testing.assert_allclose(gradient, slopes[:, 0], rtol=1e-5, atol=1e-5)
        jacobian = np.linalg.slogdet(slopes[:, 1 : 1 + target.dimension])[1]
        gaps.append(value - jacobian - plain_density(model, joint, draw, among))
        np.testing.assert_allclose(evaluate(joint, target, draw[None])[0][0], position, atol=1e-7)
    assert np.ptp(gaps) < 1e-5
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
        return unknowns.AmongLevels(weights, list(map(sparse.coo_array, matrices)), (levels - 1) * np.log(scale))

    def among_levels(model, theta):
        return [series(factor.levels, np.tanh(theta[0, 0])) for factor in model.factors]

    monkeypatch.setattr(unknowns, "among_levels", among_levels)
    check(model_of(name), lambda levels, theta: np.tanh(theta[0]) ** np.abs(np.subtract(*np.indices((levels,) * 2))))


def test_the_order_of_related_levels_avoids_fill():
    star = np.eye(9)
    star[0], star[:, 0] = 1.0, 1.0
    assert unknowns.AmongLevels([1.0], [sparse.coo_array(star)], 0.0).places()[0] >= 7


def test_a_branch_on_theta_cannot_be_recorded():
    theta = tape.Recorder(1).theta
    for function in (lambda: np.maximum(theta, 0.0), lambda: np.where(theta, 1.0, 0.0), lambda: theta.astype(float)):
        with pytest.raises(TypeError):
            function()
