"""`Fit.mcmc` against NumPyro's long runs, and as a user meets it."""

import _thread
import json
import signal
import threading
from pathlib import Path

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vbglmm
from vbglmm import datasets
from vbglmm._jit import threads
from vbglmm.results.export import arviz_data
from vbglmm.results.export.against_mcmc import reference_draws
from vbglmm.sampler import chains as chains_module

FOLDER = Path(__file__).parent.parent / "reference"
pytestmark = pytest.mark.filterwarnings("error::vbglmm.ConvergenceWarning")


@pytest.fixture(scope="module")
def herds():
    return vbglmm.fit("cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", datasets.load("cbpp"), "binomial")


def assert_matches(draws, reference):
    """The mean and the mass of the central 68% interval agree within four Monte Carlo errors."""
    size = reference.get("ess", 2000)
    error = np.sqrt(1 / float(arviz.ess(draws, method="mean")) + 1 / size)
    assert error < 0.09
    assert abs(draws.mean() - reference["mean"]) < 4 * error * reference["sd"]
    if "q16" in reference:
        inside = 1.0 * ((reference["q16"] < draws) & (draws < reference["q84"]))
        assert abs(inside.mean() - 0.68) < 4 * 0.47 * np.sqrt(1 / float(arviz.ess(inside, method="mean")) + 2 / size)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "structured") for name in ("cbpp", "dyestuff", "pastes", "penicillin", "sleepstudy", "epilepsy")),
        ("six_cities_wishart", "meanfield"),  # whose SD is far too low and too sure
    ],
)
def test_the_chains_match_numpyro(name, method):
    case = json.loads((FOLDER / f"{name}.json").read_text())
    priors = getattr(vbglmm.Priors, case["priors"])()
    data = datasets.load(Path(case["data"]).stem)
    fit = vbglmm.fit(case["formula"], data, case["family"], priors=priors, method=method)
    chains = fit.mcmc(500 if method == "meanfield" else 1000)
    for parameter, draws in reference_draws(fit._specification, fit._posterior.parameters, chains, None).items():
        assert_matches(draws.reshape(4, -1), case["parameters"][parameter])
    for effect in case["effects"]:
        draws = chains.posterior[f"{effect['term'].replace('Intercept', '1')}|{effect['group']}"]
        assert_matches(draws.sel({f"{effect['group']}__factor_dim": effect["level"]}).to_numpy(), effect)
    if method == "meanfield":
        assert fit.against_mcmc(chains).loc["sd(Intercept|id)", "shift"] < -1.0


def test_long_chains_have_the_right_tails():
    """With a flat prior on the mean, the variance's posterior is known: this would show a fault in the trajectories."""
    y = np.array([0.3, -1.2, 0.8, 2.0, -0.4, 1.1])
    priors = {"Intercept": vbglmm.priors.Normal(0, 1e4), "sigma": vbglmm.priors.LogNormal(0, 1e3)}
    posterior = vbglmm.fit("y ~ 1", {"y": y}, priors=priors).mcmc(25_000, thin=2, target_accept=0.95).posterior
    levels = np.array([0.005, 0.05, 0.5, 0.95, 0.995])
    exact = {
        "sigma": np.sqrt(5 * y.var(ddof=1) / stats.chi2.isf(levels, 5)),
        "Intercept": stats.t.ppf(levels, 5, y.mean(), stats.sem(y)),
    }
    for name, quantiles in exact.items():
        below = (posterior[name].to_numpy().reshape(-1, 1) < quantiles).mean(axis=0)
        assert (np.abs(below - levels) < 4 * np.sqrt(levels * (1 - levels) / 50_000)).all()


def test_a_known_scale_stays_known():
    fit = vbglmm.fit("Yield ~ (1 | Batch)", datasets.load("dyestuff"), method=vbglmm.MeanField(scale=50.0))
    chains = fit.mcmc(300)
    np.testing.assert_allclose(chains.posterior["sigma"], 50.0)
    assert list(fit.against_mcmc(chains).index) == ["Intercept", "sd(Intercept|Batch)"]
    with pytest.raises(vbglmm.VbglmmError, match="Only NUTS can hold sigma"):
        vbglmm.mcmc(fit.formula, datasets.load("dyestuff"), method=vbglmm.MeanField(scale=50.0), samples=2)


def test_the_draws_follow_the_seed_and_not_the_threads(herds, monkeypatch):
    def run(count, seed):
        monkeypatch.setattr(threads, "thread_count", lambda: count)
        return herds.mcmc(150, seed=seed).posterior["1|herd"].to_numpy()

    np.testing.assert_array_equal(one := run(1, 3), run(4, 3))
    assert not np.isin(run(4, 4), one).any() and not np.isin(one[0], one[1]).any()


def test_the_table_and_the_plot_run_the_sampler(herds):
    table = herds.against_mcmc()
    pd.testing.assert_frame_equal(table, herds.against_mcmc(herds.mcmc()))
    assert table["shift_error"].between(0.008, 0.04).all() and table["shift"].abs().max() < 0.12
    assert len(vbglmm.plots.against_mcmc(herds)) == 5
    plt.close("all")


def test_divergences_that_retuning_cannot_cure_give_a_warning(herds, monkeypatch):
    monkeypatch.setattr(chains_module, "_MOST_HALVINGS", 0)
    monkeypatch.setattr(chains_module, "_TOLERANCE", 0.001)
    with pytest.warns(vbglmm.ConvergenceWarning) as caught:
        diverging = herds.mcmc(250, warmup=0, thin=2).sample_stats["diverging"]
    assert any(f"{int(diverging.sum()):,} of 1,000 draws had a divergence" in str(each.message) for each in caught)


def test_steps_that_diverge_are_retuned_without_a_warning(herds, monkeypatch):
    monkeypatch.setattr(chains_module, "_MOST_HALVINGS", 0)
    monkeypatch.setattr(chains_module, "_TOLERANCE", 20.0)
    monkeypatch.setattr(chains_module, "_FIRST_STEP", 2.2)
    statistics = herds.mcmc(warmup=0).sample_stats
    assert not statistics["diverging"].any() and statistics["step_size"].max() < 1.5


def test_many_effects_are_left_out(herds, monkeypatch):
    monkeypatch.setattr(arviz_data, "MOST_VALUES", 1000)
    with pytest.warns(vbglmm.VbglmmWarning, match="left out"):
        small = herds.mcmc(200).posterior
    whole = herds.mcmc(200, effects=True, log_likelihood=False, posterior_predictive=False).posterior
    assert set(whole.data_vars) - set(small.data_vars) == {"1|herd"}
    np.testing.assert_allclose(small["Intercept"], whole["Intercept"])


def test_a_loaded_fit_is_sampled_if_it_has_its_rows(herds, tmp_path):
    for rows in (True, False):
        herds.save(tmp_path / f"{rows}.vbglmm", rows=rows)
    assert vbglmm.load(tmp_path / "True.vbglmm").against_mcmc()["shift"].abs().max() < 0.12
    with pytest.raises(vbglmm.VbglmmError, match="rows=False"):
        vbglmm.load(tmp_path / "False.vbglmm").mcmc()


def test_ctrl_c_stops_every_chain(herds, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts by ignoring it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    advance, once = chains_module.advance, threading.Lock()

    def interrupt(*arguments):
        if once.acquire(blocking=False):
            _thread.interrupt_main()
        return advance(*arguments)

    monkeypatch.setattr(chains_module, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        herds.mcmc(warmup=100_000)
    for thread in threading.enumerate():
        if thread.name.startswith("vbglmm-sampler"):
            thread.join(5.0)
            assert not thread.is_alive()
