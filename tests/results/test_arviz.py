"""These pass under both generations of ArviZ: 0.23 on Python 3.11, and 1.x on later ones."""

import warnings

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import vbglmm
from vbglmm.results.export import arviz_data, exact_draws
from vbglmm.results.export.against_mcmc import shifts_and_widths

matplotlib.use("agg")
OLD = az.__version__.startswith("0.")


def groups(data):
    return set(data.groups() if OLD else data.children)


def test_names_and_dimensions_are_bambis(simulated):
    data = simulated("gaussian")[1]
    fit = vbglmm.fit("y ~ x + f + x:f + poly(n, 2) + (1 + x || g) + (0 + f || h)", data.eval("x = x - 10"))
    posterior = fit.to_arviz(20, 2).posterior
    assert {name: values.dims[2:] for name, values in posterior.data_vars.items()} == {
        **dict.fromkeys(["Intercept", "x", "1|g_sigma", "x|g_sigma", "sigma"], ()),
        "f": ("f_dim",),
        "x:f": ("x:f_dim",),
        "poly(n, 2)": ("poly(n, 2)_dim",),
        "f|h_sigma": ("f__expr_dim",),
        "1|g": ("g__factor_dim",),
        "x|g": ("g__factor_dim",),
        "f|h": ("f__expr_dim", "h__factor_dim"),
    }
    assert posterior["f_dim"].values.tolist() == ["b", "c"] and posterior["poly(n, 2)_dim"].values.tolist() == [0, 1]
    assert posterior["g__factor_dim"].values.tolist()[:3] == ["0", "1", "2"]
    effects = fit.ranef().query("group == 'h'")
    assert (
        np.abs((posterior["f|h"].mean(["chain", "draw"]).values.ravel() - effects["mean"]) / effects["sd"]).max() < 0.8
    )


@pytest.mark.filterwarnings("ignore::vbglmm.ConvergenceWarning")
@pytest.mark.parametrize("source", ["to_arviz", "mcmc", "vbglmm.mcmc", "pseudo_marginal"])
def test_the_log_likelihood_belongs_to_the_same_draws(classic, source, monkeypatch):
    fit, data = classic("epilepsy")
    monkeypatch.setattr(exact_draws, "_CELLS_AT_ONCE", 30 * len(data))  # parts that straddle the chains
    if source in ("to_arviz", "mcmc"):
        exported = getattr(fit, source)(50, 2)
    else:
        options = {"sampler": source, "thin": 1, "warmup": 5} if source == "pseudo_marginal" else {}
        exported = vbglmm.mcmc(fit.formula, data, "poisson", draws=50, chains=2, **options)
    assert exported.log_likelihood["seizures"].dims == ("chain", "draw", "__obs__")
    draws = {name: values.values.reshape(100, -1) for name, values in exported.posterior.data_vars.items()}
    time, treated, weeks = data[["time", "treatment", "weeks"]].to_numpy().T
    eta = (
        draws["Intercept"]
        + draws["time"] * time
        + (draws["factor(treatment)"] + draws["time:factor(treatment)"] * time) * treated
    )
    mean = weeks * np.exp(eta + draws["1|id"][:, data["id"] - 1])
    np.testing.assert_allclose(
        exported.log_likelihood["seizures"].values.reshape(100, -1), stats.poisson.logpmf(data["seizures"], mean)
    )
    assert np.std(
        (exported.posterior_predictive["seizures"].values.reshape(100, -1) - mean) / np.sqrt(mean)
    ) == pytest.approx(1, abs=0.03)
    np.testing.assert_array_equal(exported.observed_data["seizures"], data["seizures"])


@pytest.mark.filterwarnings("ignore")
def test_arviz_functions_work(classic):
    fit, data = classic("sleepstudy")
    exported, simpler = fit.to_arviz(250), vbglmm.fit("Reaction ~ Days + (1 | Subject)", data).to_arviz(250)
    table = az.summary(exported, var_names=["Days", "sigma"], round_to=4)
    assert table["r_hat"].max() < 1.02 and table.loc["Days", "mean"] == pytest.approx(10.45, abs=0.25)
    assert getattr(az.loo(exported), "elpd_loo" if OLD else "elpd") == pytest.approx(-861, abs=4)
    assert az.compare({"intercepts": simpler, "slopes": exported}).index[0] == "slopes"
    assert az.plot_forest(exported, var_names=["Days|Subject"], combined=True) is not None
    assert (az.plot_ppc(exported, num_pp_samples=5) if OLD else az.plot_ppc_dist(exported, num_samples=5)) is not None
    matplotlib.pyplot.close("all")


def test_awkward_names_survive_netcdf(classic, tmp_path):
    pytest.importorskip("h5py")
    data = classic("sleepstudy")[1].rename(columns={"Days": "draw", "Subject": "chain"})
    data = data.assign(f=np.resize(["a", "b/c", "é"], 180), f_dim=np.sin(np.arange(180)))
    fit = vbglmm.fit("I(Reaction / 10) ~ draw + I(draw^2 / 9) + f + f_dim + (draw | chain)", data)
    exported = fit.to_arviz(100, 2)
    exported.to_netcdf(str(tmp_path / "fit.nc"))
    restored = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert groups(restored) == {"posterior", "log_likelihood", "posterior_predictive", "observed_data"}
    assert sum(values.size for values in restored.posterior.data_vars.values()) == 200 * (6 + 4 + 36)
    np.testing.assert_array_equal(restored.posterior["draw_"], exported.posterior["draw_"])
    table = fit.against_mcmc(restored)
    assert list(table.index) == list(fit.draws(1).columns) and table["shift"].abs().max() < 0.4


def test_large_parts_are_left_out_unless_asked_for(classic, monkeypatch):
    fit = classic("sleepstudy")[0]
    monkeypatch.setattr(arviz_data, "MOST_VALUES", 40 * 100)
    with pytest.warns(vbglmm.VbglmmWarning, match="left out log_likelihood.*posterior_predictive"):
        exported = fit.to_arviz(10)
    assert groups(exported) == {"posterior", "observed_data"} and "1|Subject" in exported.posterior
    exported = fit.to_arviz(10, effects=False, log_likelihood=True, posterior_predictive=False)
    assert "log_likelihood" in groups(exported) and "1|Subject" not in exported.posterior


@pytest.mark.filterwarnings("ignore::vbglmm.ConvergenceWarning")
def test_exact_draws_have_the_parts_that_are_asked_for(classic, monkeypatch):
    data = classic("sleepstudy")[1]
    fit = vbglmm.fit("Reaction ~ Days + (Days | Subject)", data.assign(Days=data["Days"].where(data.index != 3)))
    whole = fit.mcmc(20)
    assert groups(whole) == {"posterior", "sample_stats", "log_likelihood", "posterior_predictive", "observed_data"}
    assert whole.observed_data["__obs__"].values.tolist() == [row for row in range(180) if row != 3]
    last = whole.posterior.sel(Subject__factor_dim=str(data["Subject"].iloc[-1]))
    mean = last["Intercept"] + last["1|Subject"] + 9 * (last["Days"] + last["Days|Subject"])
    expected = stats.norm.logpdf(data["Reaction"].iloc[-1], mean, last["sigma"])
    np.testing.assert_allclose(whole.log_likelihood["Reaction"].sel(__obs__=179), expected)

    monkeypatch.setattr(arviz_data, "MOST_VALUES", 80 * 100)
    with pytest.warns(vbglmm.VbglmmWarning, match=r"mcmc\(\) left out log_likelihood.*posterior_predictive"):
        assert groups(fit.mcmc(20)) == {"posterior", "sample_stats", "observed_data"}
    scored = fit.mcmc(20, effects=False, log_likelihood=True, posterior_predictive=False)
    assert "1|Subject" not in scored.posterior
    np.testing.assert_allclose(scored.log_likelihood["Reaction"], whole.log_likelihood["Reaction"])
    with pytest.raises(vbglmm.VbglmmError, match="log_likelihood must be True, False or None"):
        fit.mcmc(log_likelihood="yes")


@pytest.mark.filterwarnings("ignore")
def test_a_frequency_table_is_exported_by_case(tmp_path):
    cases = pd.DataFrame(
        {"x": np.repeat([0, 0, 1, 1], [30, 10, 15, 25]), "y": np.repeat([0, 1, 0, 1], [30, 10, 15, 25])}
    )
    table = cases.value_counts(sort=False).rename("n").reset_index()
    fit = vbglmm.fit("y ~ x", table, "binomial", weights="n")
    elpd = "elpd_loo" if OLD else "elpd"
    expected = getattr(az.loo(vbglmm.fit("y ~ x", cases, "binomial").to_arviz(500)), elpd)
    for exported in (fit.to_arviz(500), fit.mcmc(500)):
        assert getattr(az.loo(exported), elpd) == pytest.approx(expected, abs=0.3)
        np.testing.assert_array_equal(exported.observed_data["y"], cases["y"])
        np.testing.assert_array_equal(exported.constant_data["row"], table.index.repeat(table["n"]))
        assert np.unique(exported.posterior_predictive["y"]).tolist() == [0, 1]
    exported.to_netcdf(str(tmp_path / "table.nc"))
    assert az.from_netcdf(str(tmp_path / "table.nc")).constant_data["row"].dims == ("__obs__",)


def test_bambis_vector_of_thresholds_is_read():
    generator = np.random.default_rng(0)
    x = generator.normal(size=200)
    fit = vbglmm.fit("y ~ x", {"x": x, "y": np.digitize(generator.logistic(x), [-1, 0, 1])}, "ordinal")
    draws = fit.draws(4000, seed=3)
    thresholds = draws.filter(like="threshold").to_numpy().reshape(4, 1000, 3)
    variables = {"x": draws["x"].to_numpy().reshape(4, 1000), "threshold": thresholds}
    table = fit.against_mcmc(az.from_dict(posterior=variables) if OLD else az.from_dict({"posterior": variables}))
    assert list(table.index) == list(draws.columns)
    assert table["shift"].abs().max() < 0.1
    with pytest.warns(vbglmm.VbglmmWarning, match="no draws of.*threshold"):
        fit.against_mcmc({"x": draws["x"], "threshold": thresholds[..., :2]})


def test_a_fit_without_rows_exports_its_posterior(classic, tmp_path):
    classic("dyestuff")[0].save(tmp_path / "fit", rows=False)
    fit = vbglmm.load(tmp_path / "fit")
    assert groups(fit.to_arviz(10)) == {"posterior"}
    with pytest.raises(vbglmm.VbglmmError, match="saved without"):
        fit.to_arviz(log_likelihood=True)


def test_against_mcmc_measures_a_known_shift_and_width(classic):
    fit = classic("sleepstudy")[0]
    draws = fit.draws(40_000, seed=7)
    days, sd = draws["Days"], draws["Days"].std()
    table = fit.against_mcmc(draws.assign(Days=days.median() + 2 * (days - days.median()) + sd))
    assert table.loc["Days", ["shift", "width_ratio"]].tolist() == pytest.approx([-0.5, 0.5], abs=0.03)
    np.testing.assert_allclose(table.drop("Days")[["shift", "width_ratio"]], [[0, 1]] * 5, atol=0.04)


def test_against_another_sampler_by_a_mapping(classic):
    fit = classic("sleepstudy")[0]
    draws = fit.draws(4000, seed=7)
    variables = {
        "beta": draws.iloc[:, :2].to_numpy().reshape(4, 1000, 2),
        "tau": draws.iloc[:, 2].to_numpy().reshape(4, 1000),
    }
    plain = variables | {"tau": draws.iloc[:, 2]}
    names = {"Intercept": "beta[0]", "Days": "beta[1]", "sd(Intercept|Subject)": "tau", "sigma": draws["sigma"]}
    reference, tables = az.from_dict(posterior=variables) if OLD else az.from_dict({"posterior": variables}), []
    for each in (reference, plain):
        with pytest.warns(vbglmm.VbglmmWarning, match="no draws of"):
            tables.append(fit.against_mcmc(each, names))
    pd.testing.assert_frame_equal(*tables)
    assert list(tables[0].index) == list(names) and tables[0]["shift"].abs().max() < 0.1
    for bad, message in [
        (None, "names="),
        ({"Days": "beta"}, "element"),
        ({"Days": "b"}, "no variable"),
        ({"beta": "Days"}, "no parameter"),
    ]:
        for each in (reference, plain):
            with pytest.raises(vbglmm.VbglmmError, match=message):
                fit.against_mcmc(each, bad)


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_the_error_of_a_shift_is_its_spread_over_repeated_chains(memory):
    generator = np.random.default_rng(0)
    chains = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], generator.normal(size=(200, 4000)))
    own = pd.DataFrame(generator.normal(size=(40_000, 200)))
    table = shifts_and_widths(own, dict(enumerate(chains)))
    assert table["shift_error"].mean() == pytest.approx(table["shift"].std(), rel=0.15)


def test_the_priors_groups_serve_arvizs_own_plots_and_sensitivity():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    sleep = vbglmm.datasets.load("sleepstudy").head(60)
    with warnings.catch_warnings(action="ignore", category=vbglmm.VbglmmWarning):
        fit = vbglmm.fit("Reaction ~ Days + (1 | Subject)", sleep, priors={"Days": vbglmm.priors.Normal(0, 1)})
    data = fit.to_arviz(250, prior=True)
    assert float(data["prior"]["Days"].std()) == pytest.approx(1, abs=0.1)
    assert data["prior_predictive"]["Reaction"].shape == data["posterior_predictive"]["Reaction"].shape
    np.testing.assert_array_equal(data["posterior"]["Days"], fit.to_arviz(250)["posterior"]["Days"])
    if az.__version__.startswith("0."):
        assert az.plot_dist_comparison(data, var_names=["Days"]).size == 3
        assert az.plot_ppc(data, group="prior", num_pp_samples=5).lines
    else:
        assert az.psense_summary(data, var_names=["Days"]).loc["Days", "prior"] > 0.1
        assert az.plot_prior_posterior(data, var_names=["Days"]).viz
        assert az.plot_ppc_dist(data, group="prior_predictive", num_samples=5).viz
    pyplot.close("all")
