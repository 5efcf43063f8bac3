"""When a fit is sampled instead, and what it then tells the user."""

import _thread
import signal
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm import NUTS, ConvergenceWarning, Structured, VbglmmError, VbglmmWarning, plots
from vbglmm.driver import approximate, hand_over, run
from vbglmm.errors import ApproximationError, ApproximationWarning
from vbglmm.findings import Finding, Severity, Subject, doubt, failure
from vbglmm.policy import Effort
from vbglmm.priors import Normal
from vbglmm.sampler import run as sampler

pytestmark = pytest.mark.filterwarnings("error::vbglmm.VbglmmWarning")

FORMULA = "real ~ x + (1 | id)"
DOUBT = doubt("The rows look odd.")
FAILURE = failure("The search stalled.")
ALONE = {"effects": False, "log_likelihood": False, "posterior_predictive": False}


@pytest.fixture(scope="module")
def data(make_panel):
    return make_panel(40)


@pytest.fixture
def find(monkeypatch):
    """A function that makes every variational fit end with the given findings, in place of its own doubts."""
    return lambda *findings: monkeypatch.setattr(run, "find_doubts", lambda *_: list(findings))


@pytest.fixture
def spoil_chains(monkeypatch):
    """A function that changes the sampler's verdict on its chains."""
    sample = sampler.sample_until_mixed

    def spoil(**changes):
        def spoilt(*arguments):
            chains = sample(*arguments)
            return replace(chains, mixing=replace(chains.mixing, **changes))

        monkeypatch.setattr(sampler, "sample_until_mixed", spoilt)

    return spoil


@pytest.fixture(params=[ApproximationError("It overflowed."), np.linalg.LinAlgError("It overflowed.")])
def broken(request, monkeypatch):
    """Every variational fit raises."""

    def fail(*_):
        raise request.param

    monkeypatch.setattr(approximate, "fit_structured", fail)


def words(fit):
    return " ".join(str(fit.summary()).split())


def with_warnings(function, *arguments, **keywords):
    """A call's result, and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VbglmmWarning)
        result = function(*arguments, **keywords)
    return result, [each.message for each in caught if issubclass(each.category, VbglmmWarning)]


def test_an_easy_fit_stays_variational(data):
    assert vbglmm.fit(FORMULA, data).diagnostics["method"] == "structured"


@pytest.mark.parametrize("pieces", [None, 2])
@pytest.mark.parametrize("finding", [DOUBT, FAILURE])
def test_a_fit_that_cannot_vouch_for_itself_is_sampled_and_says_why(data, find, assert_same, finding, pieces):
    variational = vbglmm.fit(FORMULA, data)
    find(finding)
    fit = vbglmm.fit(FORMULA, data, pieces=pieces)
    assert fit.diagnostics["method"] == "nuts"
    assert f"sampled by NUTS, since the variational fit could not vouch for itself. {finding.message}" in words(fit)
    assert not fit.diagnostics["doubts"]
    assert_same(fit, variational)


def test_a_program_that_expected_a_variational_fit_goes_on_working(data, find, tmp_path):
    find(DOUBT)
    vbglmm.fit(FORMULA, data).save(tmp_path / "fit")
    fit = vbglmm.load(tmp_path / "fit")
    assert DOUBT.message in words(fit)
    assert np.isfinite(fit.elbo)
    assert fit.to_arviz(**ALONE).posterior["x"].shape == (4, 1000)
    assert np.isfinite(fit.lpds(2, refit=True))
    with pytest.warns(ApproximationWarning, match=DOUBT.message):
        assert fit.across_pieces((1, 2))["shift"].abs().max() < 0.1


def test_a_fit_that_asked_to_be_sampled_has_nothing_to_excuse(data, find):
    find(DOUBT, FAILURE)
    fit = vbglmm.fit(FORMULA, data, method="nuts")
    assert fit.converged
    assert "Note" not in words(fit)
    assert np.isnan(fit.log_evidence)


@pytest.mark.parametrize("findings", [[DOUBT], [DOUBT, doubt("So do the groups.")], [FAILURE], [DOUBT, FAILURE]])
@pytest.mark.parametrize(
    ("obstacle", "advice"),
    [("fallback", 'method="nuts"'), ("budget", "s of computing"), ("dask", "in memory")],
)
def test_a_fit_that_cannot_be_sampled_warns_once(data, find, monkeypatch, findings, obstacle, advice):
    find(*findings)
    monkeypatch.setattr(sampler, "sample_until_mixed", None)
    if obstacle == "budget":
        monkeypatch.setattr(hand_over, "BUDGETS", replace(hand_over.BUDGETS, longest_short_run=1e-6))
    if obstacle == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    fit, [warning] = with_warnings(vbglmm.fit, FORMULA, data, method=Structured(fallback=obstacle != "fallback"))
    assert fit.diagnostics["method"] == "structured"
    assert fit.converged == (FAILURE not in findings)
    assert fit.diagnostics["doubts" if fit.converged else "problems"][0] in str(warning)
    assert type(warning) is (ApproximationWarning if fit.converged else ConvergenceWarning)
    for text in (advice, *(finding.message for finding in findings)):
        assert text in str(warning)
        assert text in words(fit)


def test_chains_that_outrun_the_budget_leave_the_approximation(data, find, spoil_chains):
    find(DOUBT)
    spoil_chains(is_out_of_budget=True, unmixed=["x"])
    with pytest.warns(ConvergenceWarning, match="The rows look odd. NUTS was tried .* did not mix within the budget"):
        fit = vbglmm.fit(FORMULA, data)
    assert (fit.converged, fit.diagnostics["method"]) == (False, "structured")


def test_a_slight_doubt_that_the_chains_cannot_settle_becomes_a_warning(data, find, spoil_chains):
    find(replace(DOUBT, severity=Severity.NOTE))
    spoil_chains(is_out_of_budget=True, unmixed=["x"])
    with pytest.warns(ApproximationWarning, match="did not mix within the budget"):
        assert vbglmm.fit(FORMULA, data).converged


def test_a_search_that_outlasts_the_patience_is_handed_over_at_once(data, monkeypatch, assert_same):
    expected = vbglmm.fit("count ~ x + (1 | id)", data, "poisson")
    monkeypatch.setattr(Effort, "patience", 0.0)
    fit = vbglmm.fit("count ~ x + (1 | id)", data, "poisson")
    assert (fit.diagnostics["method"], fit.diagnostics["evaluations"]) == ("nuts", 1)
    assert "given up" in words(fit)
    assert_same(fit, expected)


@pytest.mark.parametrize("method", ["structured", "nuts"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"divergences": 1}, "divergence"),
        ({"unmixed": ["x"]}, "not mixed for x"),
    ],
)
def test_divergent_or_unmixed_chains_have_not_converged(data, find, spoil_chains, tmp_path, method, changes, message):
    find(DOUBT)
    spoil_chains(**changes)
    with pytest.warns(ConvergenceWarning, match=message):
        fit = vbglmm.fit("real ~ x", data, method=method)
    fit.save(tmp_path / "fit")
    for each in (fit, vbglmm.load(tmp_path / "fit")):
        assert not each.converged
        assert "NOT CONVERGED" in words(each)


@pytest.mark.parametrize("method", ["structured", "nuts"])
def test_a_variational_fit_that_raises_is_sampled_from_scratch(data, broken, tmp_path, method):
    vbglmm.fit(FORMULA, data, method=method).save(tmp_path / "fit")
    fit = vbglmm.load(tmp_path / "fit")
    assert fit.converged
    assert ("It overflowed." in words(fit)) == (method == "structured")
    assert np.isnan(fit.log_evidence)
    assert "evidence" not in words(fit)
    assert fit.against_mcmc(vbglmm.mcmc(FORMULA, data, **ALONE))["shift"].abs().max() < 0.15
    with pytest.raises(VbglmmError, match="no bound to plot"):
        plots.bound(fit)


def test_sampling_from_scratch_finds_the_same_posterior(data, monkeypatch, assert_same):
    expected = vbglmm.fit("count ~ x + (1 | id)", data, "poisson")
    monkeypatch.setattr(approximate, "fit_structured", lambda *_: 1 / 0)
    assert_same(vbglmm.fit("count ~ x + (1 | id)", data, "poisson"), expected)


def test_without_a_fallback_the_error_stands(data, broken):
    with pytest.raises(VbglmmError, match="It overflowed"):
        vbglmm.fit(FORMULA, data, method=Structured(fallback=False))


@pytest.mark.parametrize(
    ("formula", "family", "priors", "message"),
    [
        ("I(x > 0) ~ x + (1 | id)", "binomial", None, "separates"),
        (FORMULA, "gaussian", {"x": Normal(-3, 0.01)}, "conflicts"),
    ],
)
def test_findings_about_the_model_outlive_the_approximation(data, find, formula, family, priors, message):
    find(DOUBT, FAILURE)
    fit, by_fit = with_warnings(vbglmm.fit, formula, data, family, priors=priors)
    draws, by_mcmc = with_warnings(vbglmm.mcmc, formula, data, family, priors=priors, **ALONE)
    assert fit.diagnostics["method"] == "nuts"
    assert message in words(fit)
    assert message in draws.posterior.attrs["notes"]
    for given in (by_fit, by_mcmc):
        assert {type(warning) for warning in given} == {VbglmmWarning}
        assert sum(message in str(warning) for warning in given) == 1


def test_a_failure_of_the_model_is_one_under_any_method(data, find):
    find(DOUBT, Finding(Subject.MODEL, Severity.FAILURE, "It has no lower bound."))
    for function in (vbglmm.fit, vbglmm.mcmc):
        _, [warning] = with_warnings(function, FORMULA, data)
        assert type(warning) is ConvergenceWarning
        assert "It has no lower bound." in str(warning)


def test_a_finding_is_routed_by_its_subject_whatever_its_words(data, find):
    find(Finding(Subject.MODEL, Severity.WARNING, "Check fit.mcmc()."), doubt("The prior conflicts with the data."))
    _, given = with_warnings(vbglmm.mcmc, FORMULA, data, **ALONE)
    assert list(map(str, given)) == ["Check fit.mcmc()."]


def test_widened_priors_are_the_ones_sampled(find, assert_same):
    """The slope is that of the small doses, which is far beyond the first default for so skewed a covariate."""
    generator = np.random.default_rng(0)
    dose = np.r_[generator.uniform(0, 0.05, 200), generator.uniform(0, 10, 300)]
    data = pd.DataFrame({"dose": dose, "y": generator.random(500) < 1 / (1 + np.exp(2 - 80 * dose))})
    find()
    variational = vbglmm.fit("y ~ dose", data, "binomial")
    find(DOUBT)
    fit = vbglmm.fit("y ~ dose", data, "binomial")
    assert "widened" in words(fit)
    assert fit.priors == variational.priors
    assert_same(fit, variational)
    draws = vbglmm.mcmc("y ~ dose", data, "binomial", **ALONE)
    assert "widened" in draws.posterior.attrs["notes"]
    assert fit.against_mcmc(draws)["shift"].abs().max() < 0.15


@pytest.mark.parametrize("method", ["structured", "nuts"])
def test_an_interrupt_stops_the_fit(data, find, monkeypatch, request, method):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it at first
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    find(DOUBT)
    sample = sampler.sample_until_mixed
    pending = [_thread.interrupt_main]

    def interrupted(model, start, plan, generator, report):
        endless = replace(plan, warmup=100_000, most_seconds=np.inf)
        return sample(model, start, endless, generator, lambda draws: pending and pending.pop()())

    monkeypatch.setattr(sampler, "sample_until_mixed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        vbglmm.fit(FORMULA, data, method=method)


@pytest.mark.parametrize("method", [NUTS(chains=1), NUTS(draws=4, warmup=0), NUTS(draws=12_000, chains=2)])
def test_any_settings_give_mixed_chains_of_at_least_that_length(data, method):
    fit = vbglmm.fit("real ~ x", data, method=method)
    chains, draws = fit.to_arviz(**ALONE).posterior["x"].shape
    assert fit.converged
    assert chains == method.chains
    assert draws >= method.draws


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (NUTS, {"draws": 3}),
        (NUTS, {"draws": 1e3}),
        (NUTS, {"chains": 0}),
        (NUTS, {"chains": True}),
        (NUTS, {"warmup": -1}),
        (NUTS, {"target_accept": 1.0}),
        (NUTS, {"target_accept": "high"}),
        (Structured, {"fallback": "no"}),
    ],
)
def test_a_bad_setting_is_named(kind, settings):
    with pytest.raises(VbglmmError, match=f"{next(iter(settings))} must be"):
        kind(**settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"pieces": 2}, "pieces="), ({"pieces": "auto"}, "pieces="), ({"client": object()}, "client=")],
)
def test_nuts_refuses_to_divide_the_rows(data, arguments, message):
    with pytest.raises(VbglmmError, match=f'method="nuts".*{message}'):
        vbglmm.fit(FORMULA, data, method="nuts", **arguments)


def test_nuts_refuses_dask_and_across_pieces(data):
    with pytest.raises(VbglmmError, match=r'method="nuts".*across_pieces'):
        vbglmm.fit(FORMULA, data, method="nuts").across_pieces()
    with pytest.raises(VbglmmError, match=r'method="nuts".*Dask'):
        vbglmm.fit(FORMULA, pytest.importorskip("dask.dataframe").from_pandas(data, 2), method="nuts")
