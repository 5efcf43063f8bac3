"""`sample_until_mixed`: its exactness, its starts, its budget, and what it keeps."""

import dataclasses
import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from scipy import stats

import vbglmm
from vbglmm import datasets
from vbglmm.model.build import build_model
from vbglmm.results.export.exact_draws import rough_draws
from vbglmm.sampler import chains as chains_module
from vbglmm.sampler import run as run_module
from vbglmm.sampler.interruption import StopSignal
from vbglmm.sampler.mixing import Diagnosis, diagnose
from vbglmm.sampler.nuts import DIVERGED
from vbglmm.sampler.run import sample_until_mixed, seconds_per_gradient
from vbglmm.sampler.settings import Aim, Plan

pytestmark = pytest.mark.filterwarnings("ignore:Every outcome is zero")


def sample(model, start=None, **plan):
    return sample_until_mixed(model, start, Plan(**plan), np.random.default_rng(0))


@pytest.fixture(scope="module")
def herds():
    """A model, the start from its fit, and the fit."""
    fit = vbglmm.fit("cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", datasets.load("cbpp"), "binomial")
    return build_model(fit.design, fit._posterior.parameters), partial(rough_draws, fit._posterior), fit


@pytest.fixture
def wall(make_model):
    """Counts that are all but absent, under a wide prior: a long plateau that ends in an exponential wall."""
    priors = vbglmm.Priors({"Intercept": vbglmm.priors.Normal(0, 5), "x": vbglmm.priors.Normal(0, 15)})
    return make_model("y ~ x", {"y": [2, 1, 0, 0], "x": [0, 0, 1, 1]}, "poisson", priors=priors)


@pytest.mark.parametrize("tolerance", [0.3, 2.0])
def test_refined_steps_keep_the_posterior(wall, tolerance, monkeypatch):
    """The steps are far too long, so that most are refined and many cannot be reversed."""
    monkeypatch.setattr(chains_module, "_TOLERANCE", tolerance)
    monkeypatch.setattr(chains_module.ChainSet, "sample", with_step(1.5))
    chains = sample(wall, draws=15_000, most_draws=60_000)
    assert chains.mixing.divergences == 0 and chains.statistics["acceptance_rate"].mean() < 0.6

    edges = np.linspace(-8.0, 4.0, 601), np.linspace(-90.0, 10.0, 2001)
    intercept, slope = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
    log_likelihood = 3 * intercept - 2 * np.exp(intercept) - 2 * np.exp(intercept + slope)
    density = np.exp(log_likelihood - (intercept / 5) ** 2 / 2 - (slope / 15) ** 2 / 2)
    for axis, own_edges in enumerate(edges):
        distribution = np.append(0.0, np.cumsum(density.sum(axis=1 - axis))) / density.sum()
        for level in (0.01, 0.1, 0.5, 0.9, 0.99):
            is_below = chains.beta[..., axis] < np.interp(level, distribution, own_edges)
            batch_means = is_below.reshape(100, -1).mean(axis=1)
            assert abs(batch_means.mean() - level) < 4 * stats.sem(batch_means)


def test_gears_keep_the_posterior(make_model, monkeypatch):
    """Under a metric that is too wide, the gradient is steep enough for several gears to be drawn often."""
    original = chains_module.ChainSet.sample

    def sample_with_wide_metric(self, *arguments):
        metric = self.target.metric
        self.target = self.target._replace(metric=metric._replace(scale=6.0 * metric.scale))
        self.step_size = 0.25
        return original(self, *arguments)

    monkeypatch.setattr(chains_module.ChainSet, "sample", sample_with_wide_metric)
    priors = vbglmm.Priors({"Intercept": vbglmm.priors.Normal(0, 1e3)})
    chains = sample(make_model("y ~ 1", {"y": [2, 1, 0]}, "poisson", priors=priors), draws=15_000, most_draws=60_000)
    for level in (0.01, 0.1, 0.5, 0.9, 0.99):
        is_below = np.exp(chains.beta) < stats.gamma.ppf(level, 3, scale=1 / 3)
        batch_means = is_below.reshape(100, -1).mean(axis=1)
        assert abs(batch_means.mean() - level) < 4 * stats.sem(batch_means)


def with_step(step_size, original=chains_module.ChainSet.sample):
    def sample_with_step(self, *arguments):
        self.step_size = step_size
        return original(self, *arguments)

    return sample_with_step


def test_a_wall_diverges_only_if_steps_cannot_be_refined(wall, monkeypatch):
    assert sample(wall, most_retuning_seconds=0).mixing.divergences == 0
    monkeypatch.setattr(chains_module, "_MOST_HALVINGS", 0)
    monkeypatch.setattr(chains_module, "_TOLERANCE", 1000.0)
    assert sample(wall, most_retuning_seconds=0).mixing.divergences > 0


def broken(start, count, generator):
    raise np.linalg.LinAlgError


def changed(**changes):
    def change(start, count, generator):
        rough = start(count, generator)
        return rough._replace(**{name: function(getattr(rough, name)) for name, function in changes.items()})

    return change


USELESS = {
    "not finite": changed(beta=lambda beta: beta * np.nan),
    "an absurd slope": changed(beta=lambda beta: beta - [0, 5e9, 0, 0]),
    "a distant intercept": changed(beta=lambda beta: beta + np.array([30, 0, 0, 0])),
    "a vanished SD": changed(theta=lambda theta: theta - 200, effects=lambda effects: [0 * effects[0]]),
    "an enormous SD": changed(theta=lambda theta: theta + 800),
    "absurd effects": changed(effects=lambda effects: [1e6 * effects[0]]),
    "an error": broken,
}
POOR = {
    "one point": changed(
        beta=lambda beta: 0 * beta + beta[0], theta=lambda theta: 0 * theta, effects=lambda effects: [0 * effects[0]]
    ),
    "one wild draw": changed(beta=lambda beta: np.vstack([beta[:1] + 1e9, beta[1:]])),
}


@pytest.mark.parametrize("name", ["none", *USELESS, *POOR])
def test_any_start_gives_the_same_posterior(herds, name):
    model, start, fit = herds
    chains = sample(model, None if name == "none" else partial((USELESS | POOR)[name], start), draws=500)
    assert chains.mixing.started_alone == (name not in POOR)
    assert min(chains.mixing.bulk_effective_size.values()) > 300
    draws = np.column_stack([chains.beta.reshape(2000, -1), np.exp(chains.theta.ravel())])
    table = fit.against_mcmc(dict(zip(model.parameters.names, draws.T, strict=True)))
    assert table["shift"].abs().max() < 0.2 and table["width_ratio"].between(0.85, 1.15).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_it_finds_by_itself_a_posterior_that_is_narrow_and_far_from_the_priors_centre(family, make_model):
    generator = np.random.default_rng(0)
    g = np.arange(120) // 6
    x = generator.normal(size=120)
    eta = 12.0 + 1.5 * x + generator.normal(0.0, 2.0, 20)[g]
    y = generator.poisson(np.exp(eta)) if family == "poisson" else 1e4 * eta + generator.normal(size=120)
    chains = sample(make_model("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family), least_effective_size=400)
    slope = chains.beta[..., 1] / (1.0 if family == "poisson" else 1e4)
    assert chains.mixing.is_mixed and slope.std() < 1e-3 and abs(slope.mean() - 1.5) < 4 * slope.std()


def test_chains_are_extended_to_the_aim_within_bounded_memory(herds):
    model, start, _ = herds
    chains = sample(model, start, draws=50, least_effective_size=1000, most_draws=3000, effect_values=15 * 100)
    mixing = chains.mixing
    assert mixing.is_mixed and not mixing.is_out_of_budget and max(mixing.rhat.values()) <= 1.01
    assert min(*mixing.bulk_effective_size.values(), *mixing.tail_effective_size.values()) >= 1000
    assert mixing.bulk_effective_size["Intercept"] == diagnose(chains.beta[..., 0]).bulk_effective_size
    assert 1000 <= mixing.draws == chains.theta.size <= 3000
    assert 25 <= len(chains.effect_draws) == len(chains.effects[0]) <= 100
    assert mixing.gradients > chains.statistics["n_steps"].sum()
    assert json.loads(json.dumps(dataclasses.asdict(mixing)))["draws"] == mixing.draws


def test_thinning_keeps_the_draws_together_and_the_moments_of_them_all(herds):
    model, start, _ = herds
    whole = sample(model, start, draws=400)
    thinned = sample(model, start, draws=400, most_draws=500, effect_values=15 * 70)
    np.testing.assert_array_equal(thinned.beta, whole.beta[:, 3::4])
    np.testing.assert_array_equal(thinned.effects[0], whole.effects[0][4 * thinned.effect_draws + 3])
    assert len(thinned.effect_draws) == 64
    effects = whole.effects[0]
    expected = effects.mean(axis=0), effects.std(axis=0), stats.skew(effects)
    np.testing.assert_allclose(thinned.effect_moments[0], expected, atol=1e-9)


def diverging_at(monkeypatch, is_divergent):
    """Mark the first transition of each batch after a warm-up as divergent, if `is_divergent(number of the batch)`."""
    original = chains_module.advance
    batches = []

    def advance(target, work, steering, state, normals, output):
        made = original(target, work, steering, state, normals, output)
        if not steering.target_accept:
            batches.append(is_divergent(len(batches)))
            output[0, DIVERGED] = batches[-1]
        return made

    monkeypatch.setattr(chains_module, "advance", advance)
    monkeypatch.setattr(chains_module, "parallel_map", lambda function, items: list(map(function, items)))
    return batches


def test_a_divergence_in_an_extension_is_counted_though_thinning_drops_its_draw(herds, monkeypatch):
    batches = diverging_at(monkeypatch, lambda number: number >= 4)
    chains = sample(*herds[:2], draws=40, thin=3, least_effective_size=400, most_retuning_seconds=0)
    assert chains.mixing.divergences == sum(batches) == chains.statistics["diverging"].sum() > 0
    assert not chains.mixing.is_mixed


def test_a_divergence_starts_the_draws_afresh_with_shorter_steps(herds, monkeypatch):
    usual = sample(*herds[:2], draws=200)
    diverging_at(monkeypatch, lambda number: number == 0)
    chains = sample(*herds[:2], draws=200)
    assert chains.mixing.divergences == 0 and chains.mixing.draws == 800
    assert chains.mixing.target_accept == pytest.approx(0.95)
    assert chains.statistics["step_size"].max() < usual.statistics["step_size"].min()
    assert not np.isin(chains.theta, usual.theta).any()


def test_retuning_ends_even_with_no_limit_on_the_budget(herds, monkeypatch):
    diverging_at(monkeypatch, lambda number: True)
    mixing = sample(*herds[:2], warmup=40, draws=50, least_effective_size=100).mixing
    assert mixing.divergences > 0 and mixing.target_accept > 0.99 and not mixing.is_mixed


@pytest.mark.parametrize(("gradients", "most_used"), [(0, 0), (1_000, 0), (3_000, 0.5), (25_000, 1.2), (200_000, 0.3)])
def test_a_budget_that_cannot_suffice_is_given_up_early(herds, gradients, most_used):
    model, start, _ = herds
    chains = sample(model, start, least_effective_size=500_000, most_seconds=gradients * seconds_per_gradient(model))
    assert chains.mixing.is_out_of_budget and not chains.mixing.is_mixed
    assert chains.mixing.gradients <= most_used * gradients
    assert chains.beta.shape == (4, chains.mixing.draws // 4, 4) and np.isfinite(chains.beta).all()
    assert len(chains.effects[0]) == chains.mixing.draws == chains.statistics["lp"].size


@pytest.mark.parametrize(
    ("rhat", "bulk", "tail"), [(1.02, 900.0, 900.0), (np.nan, 900.0, 900.0), (1.0, 390.0, 900.0), (1.0, 900.0, 390.0)]
)
def test_any_one_poor_diagnostic_leaves_the_chains_unmixed(herds, monkeypatch, rhat, bulk, tail):
    monkeypatch.setattr(run_module, "diagnose_parameters", lambda *_: {"x": Diagnosis(rhat, bulk, tail, 0.0)})
    model, start, _ = herds
    mixing = sample(model, start, least_effective_size=400, most_seconds=60_000 * seconds_per_gradient(model)).mixing
    assert mixing.unmixed == ["x"] and not mixing.is_mixed


def test_chains_that_are_nearly_mixed_may_finish_after_the_budget(herds):
    model, start, _ = herds
    budget = 30_000 * seconds_per_gradient(model)
    plan = {"least_effective_size": 2000, "most_seconds": budget}
    without = sample(model, start, **plan)
    with_grace = sample(model, start, grace_seconds=5 * budget, **plan)
    assert without.mixing.is_out_of_budget and not without.mixing.is_mixed
    assert with_grace.mixing.is_mixed and not with_grace.mixing.is_out_of_budget
    np.testing.assert_array_equal(with_grace.beta[:, : without.beta.shape[1]], without.beta)
    assert diagnose(with_grace.beta[..., 0]).bulk_effective_size >= 2000


def test_mixed_chains_go_on_towards_their_aim_only_while_that_is_cheap(herds):
    model, start, _ = herds
    plan = {"draws": 300, "least_effective_size": 100}
    cheap = sample(model, start, aim=Aim(effective_size=3000), **plan).mixing
    precise = sample(model, start, aim=Aim(width_error=0.02), **plan).mixing
    dear = sample(model, start, aim=Aim(effective_size=3000, seconds=0.0), **plan).mixing
    assert min(map(cheap.effective_size, cheap.rhat)) >= 3000
    assert min(map(precise.effective_size, precise.rhat)) >= 2500
    assert dear.is_mixed and dear.draws == 1200


def test_short_chains_are_not_given_up_on_their_own_forecast(herds):
    model, start, _ = herds
    budget = 100_000 * seconds_per_gradient(model)
    mixing = sample(model, start, draws=10, least_effective_size=500_000, most_seconds=budget).mixing
    assert mixing.is_out_of_budget and min(mixing.bulk_effective_size.values()) >= 100


def test_compiled_code_stops_within_a_batch(herds, monkeypatch):
    original = chains_module.advance
    made = []

    def advance(target, work, steering, *arguments):
        steering.stop[0] = 1
        made.append(original(target, work, steering, *arguments))
        return made[-1]

    monkeypatch.setattr(chains_module, "advance", advance)
    monkeypatch.setattr(StopSignal, "check", lambda self: None)
    assert sample(*herds[:2]).mixing.gradients == 0 and set(made) == {0}


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_a_report_is_passed_on(herds, error):
    def report(draws):
        raise error

    with pytest.raises(error):
        sample_until_mixed(*herds[:2], Plan(draws=10**6), np.random.default_rng(0), report)


@pytest.mark.parametrize(
    "bad", [{"most_seconds": float("nan")}, {"effect_values": -1}, {"most_draws": 3}, {"draws": 2}]
)
def test_a_bad_plan_is_refused_by_name(bad):
    with pytest.raises(vbglmm.VbglmmError, match=next(iter(bad))):
        Plan(**bad)


def test_planning_loads_neither_numba_nor_arviz():
    imports = "import sys, vbglmm.sampler.settings, vbglmm.sampler.cost, vbglmm.sampler.mixing"
    subprocess.run([sys.executable, "-c", f"{imports}; assert not {{'numba', 'arviz'}} & set(sys.modules)"], check=True)
