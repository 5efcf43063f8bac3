"""A sampled fit as ArviZ data, beside other chains, and in a file."""

import io
import json
import pickle
import zipfile
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vbglmm

ALONE = {"effects": False, "log_likelihood": False, "posterior_predictive": False}


def test_arviz_gets_the_samplers_own_chains(pair):
    sampled, _ = pair("slopes")
    data = sampled.to_arviz(**ALONE)
    assert f"4 chains of {data.posterior.sizes['draw']:,} draws" in str(sampled.summary())
    assert arviz.rhat(data.posterior).to_array().max() == pytest.approx(sampled.diagnostics["rhat"], abs=1e-3)
    sizes = [arviz.ess(data.posterior, method=method).to_array().min() for method in ("bulk", "tail")]
    assert min(sizes) == pytest.approx(sampled.diagnostics["effective_size"], rel=0.02)
    assert not data.sample_stats["diverging"].any()
    assert 0.7 < data.sample_stats["acceptance_rate"].mean() < 1.0


def test_each_draws_log_likelihood_is_at_its_own_parameters(pair, rows):
    sampled, variational = pair("known")
    data = sampled.to_arviz(300)
    posterior = {name: values.to_numpy() for name, values in data.posterior.data_vars.items()}
    mean = posterior["Intercept"][..., None] + posterior["x"][..., None] * rows["x"].to_numpy()
    mean += posterior["1|id"][..., rows["id"]]
    np.testing.assert_allclose(data.log_likelihood["real"], stats.norm.logpdf(rows["real"], mean))
    found, expected = (arviz.loo(each, reff=1.0, pointwise=False) for each in (data, variational.to_arviz(300)))
    name = "elpd_loo" if arviz.__version__.startswith("0.") else "elpd"
    assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=1.5)


def test_thinning_keeps_the_order_and_hides_no_divergence(fit_by):
    fit = fit_by("no_variances", vbglmm.NUTS(draws=3000, chains=2))
    whole = fit.to_arviz(**ALONE).posterior["x"].to_numpy()
    assert whole.shape == (2, 3000)
    statistics = {**fit._posterior.statistics, "diverging": np.isin(np.arange(6000), [2999, 3011])}
    diverged = vbglmm.Fit(
        design=fit.design, posterior=replace(fit._posterior, statistics=statistics), options=fit._options
    )
    thinned = diverged.to_arviz(300, **ALONE)
    np.testing.assert_array_equal(thinned.posterior["x"], whole[:, ::10])
    assert np.argwhere(thinned.sample_stats["diverging"].to_numpy()).tolist() == [[0, 299], [1, 2]]


@pytest.mark.parametrize("shape", [{"draws": 9000}, {"draws": 10, "chains": 5}])
def test_draws_that_are_not_the_samplers_chains_come_with_a_warning(pair, shape):
    with pytest.warns(vbglmm.VbglmmWarning, match="R-hat and effective sample size mean nothing"):
        data = pair("no_variances")[0].to_arviz(**shape, **ALONE)
    assert data.posterior.sizes["draw"] == shape["draws"]
    assert not hasattr(data, "sample_stats")


def test_fresh_chains_are_an_independent_check_whose_error_counts_both_runs(pair):
    sampled, variational = pair("known")
    reference = sampled.mcmc(**ALONE)
    assert not np.isin(reference.posterior["x"], sampled.draws()["x"]).any()
    table = sampled.against_mcmc(reference)
    assert list(table.index) == ["Intercept", "x", "sd(Intercept|id)"]
    assert (table["shift"].abs() < 4 * table["shift_error"]).all()
    assert (table["shift_error"] > 1.1 * variational.against_mcmc(reference)["shift_error"]).all()


def test_a_file_and_a_pickle_change_nothing(each_pair, new, tmp_path):
    fit, _ = each_pair
    fit.save(tmp_path / "fit")
    for copy in (vbglmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary(priors=True)) == str(fit.summary(priors=True))
        assert copy.diagnostics == fit.diagnostics
        pd.testing.assert_frame_equal(copy.predict(new), fit.predict(new), check_exact=True)
        pd.testing.assert_frame_equal(copy.simulate(), fit.simulate(), check_exact=True)


def test_a_file_without_rows_keeps_the_chains_and_their_settings(fit_by, new, tmp_path):
    method = vbglmm.NUTS(draws=np.int64(700), chains=3, warmup=100, target_accept=0.9)
    fit = fit_by("known", method)
    fit.save(tmp_path / "fit", rows=False)
    copy = vbglmm.load(tmp_path / "fit")
    assert copy._options.method == method
    assert copy.predict(new, kind="response").equals(fit.predict(new, kind="response"))
    for group in ("posterior", "sample_stats"):
        assert copy.to_arviz()[group].equals(fit.to_arviz()[group])
    for call in (copy.fitted, copy.check, copy.lpds, copy.mcmc):
        with pytest.raises(vbglmm.VbglmmError, match="rows"):
            call()


@pytest.fixture(scope="module")
def members(pair, tmp_path_factory):
    """The contents of a sampled fit's file, by name."""
    path = tmp_path_factory.mktemp("sampled") / "fit"
    pair("known")[0].save(path)
    with zipfile.ZipFile(path) as zipped:
        return {name: zipped.read(name) for name in zipped.namelist()}


def assert_damaged(members, path):
    with zipfile.ZipFile(path, "w") as zipped:
        for name, content in members.items():
            zipped.writestr(name, content)
    with pytest.raises(vbglmm.VbglmmError, match="damaged"):
        vbglmm.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"chains": 0},
        {"chains": 3999},
        {"chains": 2.5},
        {"kind": "particles"},
        {"statistics": []},
        {"diagnostics": {}},
        {"findings": [{"subject": "weather", "severity": "note", "message": ""}]},
    ],
)
def test_a_damaged_header_is_refused(members, tmp_path, change):
    header = json.loads(members["header.json"])
    header["posterior"] |= change
    assert_damaged(members | {"header.json": json.dumps(header)}, tmp_path / "fit")


@pytest.mark.parametrize(
    ("names", "change"),
    [
        (["draws/beta"], lambda values: values[:-4]),
        (["draws/beta"], lambda values: values * np.nan),
        (["draws/theta"], lambda values: values.astype(str)),
        (["draws/complete"], lambda values: values + 1),
        (["draws/complete"], lambda values: values[::-1]),
        (["draws/complete", "draws/effects_0"], lambda values: values[:0]),
        (["draws/complete", "draws/effects_0"], lambda values: values[:400]),
        (["draws/effects_0", "effects/moments_0"], lambda values: values[:, 1:]),
        (["draws/statistics/diverging"], lambda values: values[1:]),
    ],
)
def test_damaged_draws_are_refused(members, tmp_path, names, change):
    changed = dict(members)
    for name in names:
        stream = io.BytesIO()
        np.save(stream, change(np.load(io.BytesIO(members[f"{name}.npy"]))))
        changed[f"{name}.npy"] = stream.getvalue()
    assert_damaged(changed, tmp_path / "fit")
