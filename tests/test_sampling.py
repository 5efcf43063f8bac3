import json
import os
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm import Priors, datasets, mcmc
from vbglmm.families import get_family
from vbglmm.formula import build_design
from vbglmm.model.build import build_parameters
from vbglmm.paper.pseudo_marginal_space import from_logarithms, to_logarithms
from vbglmm.priors import LogNormal, Normal

SKIN = ["skin_wishart"] * ("VBGLMM_SKIN" in os.environ)


def assert_matches(draws, reference, reference_size):
    """The mean and the SD agree within four Monte Carlo standard errors."""
    size = float(arviz.ess(draws, method="mean"))
    error = np.sqrt(1 / size + 1 / reference_size)
    assert size > 100
    assert abs(draws.mean() - reference["mean"]) < 4 * error * reference["sd"]
    assert abs(draws.std() / reference["sd"] - 1) < 4 * error


@pytest.mark.parametrize("name", ["epilepsy_wishart", "six_cities_wishart", "sleepstudy", *SKIN])
def test_the_pseudo_marginal_chains_match_nuts(name):
    case = json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
    data = pd.read_csv(os.environ["VBGLMM_SKIN"]) if name in SKIN else datasets.load(Path(case["data"]).stem)
    priors = getattr(Priors, case["priors"])()
    posterior = mcmc(case["formula"], data, case["family"], priors=priors, draws=130, warmup=20, samples=4).posterior
    for parameter, reference in case["parameters"].items():
        if parameter.startswith("sd("):
            parameter = parameter[3:-1].replace("Intercept", "1") + "_sigma"
        assert_matches(posterior[parameter].to_numpy(), reference, reference["ess"])
    for effect in case["effects"]:
        draws = posterior[f"{effect['term'].replace('Intercept', '1')}|{effect['group']}"]
        assert_matches(draws.sel({f"{effect['group']}__factor_dim": effect["level"]}).to_numpy(), effect, 2000)


@pytest.mark.parametrize("options", [{"samples": 1, "thin": 4, "draws": 800, "warmup": 50}, {"draws": 4000}])
def test_both_samplers_are_exact_where_laplace_is_poor(options):
    """Pairs of binary rows with a large variance, against the posterior on a grid."""
    counts = {(0, 0): 22, (0, 1): 6, (1, 1): 12}
    data = {"y": np.repeat(list(counts), list(counts.values()), axis=0).ravel(), "id": np.repeat(np.arange(40), 2)}
    priors = Priors({"Intercept": vbglmm.priors.Normal(0, 2), "sd(Intercept|id)": vbglmm.priors.HalfNormal(3)})
    posterior = mcmc("y ~ (1 | id)", data, "binomial", priors=priors, **options).posterior
    beta, sd, z = np.meshgrid(np.linspace(-7, 5, 80), np.linspace(0.05, 14, 90), np.linspace(-6, 6, 150), sparse=True)
    p, weights = special.expit(beta + sd * z), stats.norm.pdf(z)
    density = stats.norm.pdf(beta, 0, 2) * stats.norm.pdf(sd, 0, 3)
    for pair, count in counts.items():
        density = (
            density * np.sum(p ** sum(pair) * (1 - p) ** (2 - sum(pair)) * weights, axis=2, keepdims=True) ** count
        )
    density /= density.sum()
    for name, values in (("Intercept", beta), ("1|id_sigma", sd)):
        mean = np.sum(density * values)
        exact = {"mean": mean, "sd": np.sqrt(np.sum(density * (values - mean) ** 2))}
        assert_matches(posterior[name].to_numpy(), exact, np.inf)


@pytest.mark.parametrize(
    ("family", "scale", "law"),
    [
        ("negativebinomial", "alpha", lambda eta, alpha: stats.nbinom(alpha, alpha / (alpha + np.exp(eta)))),
        ("gamma", "alpha", lambda eta, alpha: stats.gamma(alpha, scale=np.exp(eta) / alpha)),
        ("beta", "kappa", lambda eta, kappa: stats.beta(kappa * special.expit(eta), kappa * special.expit(-eta))),
    ],
)
@pytest.mark.parametrize("options", [{"sampler": "pseudo_marginal", "thin": 5}, {}])
def test_a_family_with_a_scale_matches_the_posterior_on_a_grid(family, scale, law, options):
    generator = np.random.default_rng(1)
    y = law(1.0 + 0.6 * generator.normal(size=(10, 1)), 4.0).rvs((10, 4), random_state=generator)
    chosen = {"Intercept": Normal(1, 0.5), "sd(Intercept|id)": LogNormal(-0.5, 0.4), scale: LogNormal(1.4, 0.4)}
    data = {"y": y.ravel(), "id": np.repeat(np.arange(10), 4)}
    posterior = mcmc("y ~ (1 | id)", data, family, priors=Priors(chosen), draws=300, warmup=40, **options).posterior

    z, eta = np.linspace(-4, 4, 25), np.linspace(-5, 7, 200)
    beta, sd, shape = np.meshgrid(
        1 + 0.3 * z, np.exp(-0.5 + 0.4 * z), np.exp(1.4 + 0.4 * z), indexing="ij", sparse=True
    )
    rows = law(eta[:, None, None, None], shape.ravel()[:, None, None])
    likelihood = (rows.pmf(y) if family == "negativebinomial" else rows.pdf(y)).prod(axis=3)
    density = np.tensordot(stats.norm.pdf(eta, beta, sd), likelihood, 1).prod(axis=3)
    density *= stats.norm.pdf(beta, 1, 0.5) * np.outer(stats.norm.pdf(z), stats.norm.pdf(z))
    density /= density.sum()
    for name, values in (("Intercept", beta), ("1|id_sigma", sd), (scale, shape)):
        mean = np.sum(density * values)
        exact = {"mean": mean, "sd": np.sqrt(np.sum(density * (values - mean) ** 2))}
        assert_matches(posterior[name].to_numpy(), exact, np.inf)


@pytest.mark.parametrize("bar", ["|", "||"])
def test_the_matrix_logarithm_has_the_right_inverse_and_jacobian(bar):
    data = datasets.simulate_logistic(20).eval("t = 50 + x1")
    design = build_design(f"y ~ (1 + t + z1 {bar} id)", data, family="binomial")
    variance = build_parameters(design, get_family("binomial"), Priors()).variance
    theta = np.random.default_rng(0).normal(0, 0.6, (1, len(variance.names)))
    logarithms = to_logarithms(variance, theta)
    back, log_prior = from_logarithms(variance, logarithms)
    steps = 1e-5 * np.eye(theta.size)
    np.testing.assert_allclose(back, theta, atol=1e-10)
    # Of fourth order, as a far covariate bends the map sharply.
    stencil = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    jacobian = (
        sum(weight * from_logarithms(variance, logarithms + k * steps)[0] for k, weight in stencil.items()) / 1e-5
    )
    np.testing.assert_allclose(log_prior, variance.log_prior(theta) + np.linalg.slogdet(jacobian)[1], atol=1e-6)


@pytest.mark.parametrize("sampler", ["nuts", "pseudo_marginal"])
def test_names_seed_progress_and_the_warning_for_short_chains(sampler, capsys):
    arguments = "use ~ livch + (1 + urban | district)", datasets.load("contraception").head(400), "binomial"
    with pytest.warns(vbglmm.ConvergenceWarning, match="not mixed"):
        one, two = (
            mcmc(*arguments, draws=5, warmup=2, thin=2, chains=2, sampler=sampler, progress=shown)
            for shown in (False, True)
        )
    assert "7/7" in capsys.readouterr().err
    assert one.sample_stats["refresh_rate"].shape == one.sample_stats["acceptance_rate"].shape == (2, 5)
    fitted = vbglmm.fit(*arguments).to_arviz(5, 2).posterior
    assert {name: one.posterior[name].sizes for name in one.posterior} == {name: fitted[name].sizes for name in fitted}
    for name in fitted:
        np.testing.assert_array_equal(one.posterior[name], two.posterior[name])


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x1", {"sampler": "pseudo_marginal"}, "exactly one grouping factor"),
        ("y ~ (1 | id) + (1 | x1)", {"samples": 2}, "has id, x1"),
        ("y ~ (1 | id)", {"chains": 0}, "chains"),
        ("y ~ (1 | id)", {"samples": 1.5}, "samples"),
        ("y ~ (1 | id)", {"effects": "yes"}, "effects"),
        ("y ~ (1 | id)", {"sampler": "nut"}, "Did you mean 'nuts'"),
        ("y ~ (1 | id)", {"sampler": "nuts", "samples": 2}, "pseudo_marginal"),
        ("y ~ (1 | id)", {"target_accept": 1}, "target_accept"),
    ],
)
def test_bad_input_is_named(formula, arguments, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        mcmc(formula, datasets.simulate_logistic(20), "binomial", **arguments)


def test_a_dask_data_frame_is_refused():
    lazy = pytest.importorskip("dask.dataframe").from_pandas(datasets.simulate_logistic(20), 2)
    with pytest.raises(vbglmm.VbglmmError, match="rows in memory"):
        mcmc("y ~ (1 | id)", lazy, "binomial")
    with pytest.raises(vbglmm.VbglmmError, match="rows in memory"):
        vbglmm.fit("y ~ (1 | id)", lazy, "binomial").against_mcmc()
