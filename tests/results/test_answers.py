import numpy as np
import pandas as pd
import pytest
from scipy import special

import vbglmm


def close(table, sample, tolerance=0.1):
    """Whether a table summarises the rows of a sample, within some of their SDs."""
    sample = np.atleast_2d(sample)
    expected = np.column_stack([sample.mean(1), sample.std(1), np.quantile(sample, [0.025, 0.975], axis=1).T])
    return (np.abs(table.iloc[:, :4].to_numpy() - expected) / expected[:, 1:2]).max() < tolerance


def test_a_contrast_matches_dense_algebra(exact):
    fit, summarise, groups = exact
    expected = summarise(np.r_[1.0, -2.0, np.zeros(groups)])
    table = fit.contrast({"Intercept": 1, "x": -2})
    assert list(table.index) == ["Intercept - 2 x"]
    assert table.iloc[0, :4].tolist() == pytest.approx(expected, abs=0.05 * expected[1])


def test_contrasts_in_every_form(warped):
    fit = warped[0]
    draws, named = fit.draws(50_000), {"c - b": {"f[T.c]": 1, "f[T.b]": -1}, "b": {"f[T.b]": 1}}
    sample, table = np.array([draws["f[T.c]"] - draws["f[T.b]"], draws["f[T.b]"]]), fit.contrast(named)
    assert close(table, sample)
    np.testing.assert_allclose(table["p_positive"], (sample > 0).mean(1), atol=0.01)
    assert table.equals(fit.contrast(pd.DataFrame(named).T))
    np.testing.assert_array_equal(table, fit.contrast([[0, 0, -1, 1], [0, 0, 1, 0]]))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"dais": 1}, "Did you mean 'Days'"),
        ([1], "2 weights"),
        ({"Days": 0}, "zero"),
        ({}, "zero"),
        ("Days", "by name"),
        ({"Days": np.nan}, "finite"),
    ],
)
def test_bad_contrasts(classic, weights, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        classic("sleepstudy")[0].contrast(weights)


def test_ratios_are_exponentiated_quantiles(classic):
    fit = classic("six_cities")[0]
    np.testing.assert_allclose(
        fit.ratios(), np.exp(fit.draws(100_000)[["age", "smoke"]]).quantile([0.5, 0.025, 0.975]).T, rtol=0.01
    )
    assert "Odds ratios" in str(fit.summary())


def test_a_tiny_ratio_does_not_print_as_zero(warped):
    row = [line for line in str(warped[0].summary()).splitlines() if line.startswith(" f[T.c]")][-1]
    assert [float(word) for word in row.split()[1:]] == pytest.approx(warped[0].ratios().iloc[-1].tolist(), rel=0.1)


def test_marginal_means_match_brute_force_and_the_data(classic):
    fit, data = classic("six_cities")
    draws, scores = fit.draws(20_000, seed=9).to_numpy(), special.ndtri((np.arange(200) + 0.5) / 200)
    sample = [
        np.mean(
            [
                special.expit((draws[:, :3] @ [1, age, smoke])[:, None] + draws[:, 3:] * scores).mean(1)
                for age in (-2, -1, 0, 1)
            ],
            axis=0,
        )
        for smoke in (0, 1)
    ]
    table = fit.marginal_means("smoke")
    assert close(table, sample)
    np.testing.assert_allclose(table["mean"], data.groupby("smoke")["wheeze"].mean(), atol=0.01)
    difference, ratio = fit.marginal_differences("smoke"), fit.marginal_differences("smoke", ratio=True)
    assert list(difference.index) == ["1 - 0"] and list(ratio.index) == ["1 / 0"]
    assert close(difference, sample[1] - sample[0]) and close(ratio, sample[1] / sample[0], 0.2)
    assert difference["p_positive"].item() == pytest.approx(np.mean(sample[1] > sample[0]), abs=0.015)


def test_differences_within_settings_of_another_covariate(classic):
    fit = classic("epilepsy")[0]
    by = {"treatment": None, "time": [0, 4], "weeks": 2}
    means, table = fit.marginal_means(by)["mean"], fit.marginal_differences(by)
    assert list(table.index) == [("1 - 0", 0, 2), ("1 - 0", 4, 2)]
    np.testing.assert_allclose(table["mean"], means[1] - means[0])
    new = means.index.to_frame()
    np.testing.assert_allclose(means, fit.predict(new, effects="marginal")["mean"], rtol=0.01)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("y", "not a covariate"),
        ("g", "or a reference="),
        ("x", "Choose some"),
        ({"f": ["a", "z"]}, "'z'"),
        ({"f": "a"}, "two values"),
        ({"x": []}, "at least one"),
    ],
)
def test_bad_settings(simulated, by, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        simulated("gaussian")[0].marginal_differences(by)


def test_icc_and_r2_with_a_random_slope(classic):
    fit, data = classic("sleepstudy")
    _, slope, one, two, correlation, sigma = fit.draws(50_000, seed=4).to_numpy().T
    days = data["Days"]
    random = one**2 + 2 * correlation * one * two * days.mean() + two**2 * (days**2).mean()
    fixed = slope**2 * days.var(ddof=0)
    assert close(fit.icc(), random / (random + sigma**2))
    assert close(fit.r2(), np.array([fixed, fixed + random]) / (fixed + random + sigma**2))


def test_icc_on_the_latent_scale(classic, simulated):
    fit = classic("six_cities")[0]
    variance = fit.draws(50_000)["sd(Intercept|id)"].to_numpy() ** 2
    assert close(fit.icc(), variance / (variance + np.pi**2 / 3))
    fit, data = classic("epilepsy")
    variance = fit.draws(50_000)["sd(Intercept|id)"].to_numpy() ** 2
    assert close(fit.icc(), variance / (variance + np.log(1 + 1 / data["seizures"].mean())))
    shares = simulated("beta")[0].icc()["mean"]
    assert shares["(all)"] == pytest.approx(shares["g"] + shares["h"])
