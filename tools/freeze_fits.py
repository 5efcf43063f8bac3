"""Saves a spread of fits, with the answers that they give, as the fixtures of one format version.

    python tools/freeze_fits.py tests/results/files/NEW_FOLDER

Run it with the commit that releases the version. A released version's files are never written again, so it refuses a
folder that exists. The cases cover every family, wrapper, term, solver and method.
"""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import vbglmm
from vbglmm.priors import LKJ, Fixed, HalfNormal, Normal, Student


def table() -> pd.DataFrame:
    """Pupils within schools, crossed with raters, and a response for each family."""
    generator = np.random.default_rng(11)
    pupil = np.repeat(np.arange(24), 6)
    school, rater, x = pupil // 4, generator.integers(5, size=len(pupil)), generator.normal(size=len(pupil))
    effects, wave = generator.normal(size=(4, 24)), np.tile(np.arange(6), 24)
    eta = 0.3 + 0.5 * x + 0.7 * effects[0, pupil] + 0.3 * effects[1, pupil] * x + 0.4 * effects[2, school]
    eta += 0.4 * effects[3, rater]
    arm = np.array(list("abc"))[wave % 3]
    columns = {
        "pupil": pupil,
        "animal": pupil + 1,
        "school": [f"s{number}" for number in school],
        "rater": rater,
        "second_rater": (rater + 1 + wave % 2) % 5,
        "half": wave // 3,
        "x": x,
        "year": 2010 + wave,
        "arm": arm,
        "sex": np.where(pupil % 2, "f", "m"),
        "trials": generator.integers(3, 9, size=len(pupil)),
        "real": generator.normal(eta + 0.4 * effects[1, pupil] * (wave - 2.5)),
        "count": generator.poisson(np.exp(eta)),
        "positive": generator.gamma(4.0, np.exp(eta) / 4.0),
        "share": generator.beta(9.0 * special.expit(eta), 9.0 * special.expit(-eta)).clip(0.001, 0.999),
    }
    data = pd.DataFrame(columns)
    return data.assign(hits=generator.binomial(data["trials"], special.expit(eta)), rare=data["count"] * (arm != "c"))


def pedigree() -> object:
    """Eight founders, and two generations of eight that descend from them."""
    pupil = np.arange(1, 25)
    mother = np.where(pupil > 8, pupil - 8, 0)
    father = np.where(pupil > 8, (pupil - 9) // 8 * 8 + pupil % 8 + 1, 0)
    return vbglmm.pedigree(pd.DataFrame({"animal": pupil, "sire": father, "dam": mother}))


def likeness() -> pd.DataFrame:
    """A covariance among the five raters."""
    raters = np.arange(5)
    return pd.DataFrame(0.6 ** np.abs(raters[:, None] - raters), raters, raters)


def neighbours() -> pd.DataFrame:
    """The pupils as areas on a map of four by six."""
    areas = np.arange(1, 25).reshape(4, 6)
    return pd.DataFrame({"first": np.append(areas[1:], areas[:, 1:]), "second": np.append(areas[:-1], areas[:, :-1])})


DEFAULTS = {"solver": "blocks", "method": vbglmm.Structured(fallback=False)}  # so that each case keeps its kind
OWN = {"x": Normal(0, 1), "sd(x|pupil)": HalfNormal(1), "cor(Intercept,x|pupil)": LKJ(2)}
KNOWN = {"sd(Intercept|school)": Fixed(0.4)}
SHORT_CHAINS = vbglmm.NUTS(draws=250, chains=2)  # they go on only until they have mixed, which keeps the files small
OF_COEFFICIENTS = {"x": Student(4, 0, 1), "sex[T.m]": Fixed(0.2), "sd": HalfNormal(2)}
TWO_FORMULAS = ["real ~ x + (1 | p | school)", "count ~ x + (1 | p | school)"]
OF_CURVE = {"a": "~ 1 + (1 | school)", "b": "~ 1"}
TAGGED = "~ (1 | p | school)"
CASES = {
    "correlated": ("real ~ x + (x | pupil)", "gaussian", {"priors": vbglmm.Priors(OWN)}),
    "distant_zero": ("real ~ year + (year | pupil)", "gaussian", {}),
    "nested": ("cbind(hits, trials - hits) ~ x + arm + (1 | school/pupil)", "binomial", {"link": "probit"}),
    "crossed": ("positive ~ x + (x || pupil) + (1 | rater)", "gamma", {}),
    "splines": ("share ~ ns(x, 3) + poly(year, 2) + (1 | pupil)", "beta", {}),
    "basis_splines": ("log(positive) ~ 0 + sex + bs(x, df = 4) + (1 | pupil)", "gaussian", {"weights": "trials"}),
    "wishart": ("count ~ x + (x | pupil)", "poisson", {"priors": vbglmm.Priors.wishart(100)}),
    "meanfield": ("count ~ x + (1 | pupil)", "poisson", {"method": "meanfield", "pieces": 2}),
    "pieces": ("count ~ x + offset(log(trials)) + (1 | pupil)", "negativebinomial", {"pieces": 2}),
    "skewed": ("rare ~ x + arm + (1 | pupil)", "poisson", {}),
    "inflated": ("rare ~ x + (1 | pupil)", "nbinom1", {"zero": "~ sex", "dispersion": "~ x"}),
    "hurdle": ("rare ~ x + (1 | pupil)", "poisson", {"hurdle": "~ x", "priors": {"zero(x)": Normal(0, 1)}}),
    "unequal": ("real ~ x + (1 | pupil)", "gaussian", {"dispersion": "~ arm + offset(-log(trials) / 2)"}),
    "beta_binomial": ("cbind(hits, trials - hits) ~ x + (1 | pupil)", "betabinomial", {}),
    "known": ("real ~ x + (1 | school/pupil)", "gaussian", {"se": "share", "priors": KNOWN}),
    "student": ("real ~ x + (1 | pupil)", "student", {}),
    "lognormal": ("positive ~ x + (1 | pupil)", "lognormal", {}),
    "censored": ("Surv(pmin(positive, 3), positive < 3) ~ x + (1 | pupil)", "weibull", {}),
    "ordinal": ("pmin(count, 4) ~ x + arm + (1 | pupil)", "ordinal", {"link": "probit"}),
    "no_groups": ("count ~ x * sex", "poisson", {}),
    "without_rows": ("real ~ scale(x) * arm + (1 | school) + (1 | rater)", "gaussian", {}),
    "bernoulli": ("count > 1 ~ x + (1 | pupil)", "bernoulli", {"link": "cloglog"}),
    "ordinal_logit": ("pmin(count, 2) ~ x + (1 | school)", "ordinal", {}),
    "left_censored": ('Surv(pmax(real, 0), real > 0, type = "left") ~ x + (1 | pupil)', "gaussian", {}),
    "interval": ('Surv(floor(real), floor(real) + 1, type = "interval2") ~ x + (1 | pupil)', "student", {}),
    "gamma_hurdle": ("I(positive * (count > 0)) ~ x + (1 | pupil)", "gamma", {"hurdle": "~ sex"}),
    "inflated_trials": ("cbind(hits, trials - hits) ~ x + (1 | pupil)", "binomial", {"zero": "~ 1"}),
    "series": ("real ~ x + ar1(year | pupil)", "gaussian", {}),
    "series_without_rows": ("count ~ x + ar1(year | pupil) + (1 | rater)", "poisson", {}),
    "pedigree": ("real ~ x + (1 | gr(animal, precision = P))", "gaussian", {"context": {"P": pedigree()}}),
    "matrix": ("count ~ x + (1 | gr(rater, cov = A)) + (1 | pupil)", "poisson", {"context": {"A": likeness()}}),
    "smooth": ("real ~ s(x, k = 6) + (1 | pupil)", "gaussian", {}),
    "smooths": ("count ~ s(x, k = 5, by = sex)", "poisson", {}),
    "compound": ("real ~ x + cs(0 + arm | pupil)", "gaussian", {}),
    "named_structures": ("real ~ x + us(x | pupil) + diag(1 | school)", "gaussian", {}),
    "cholmod": ("count ~ x + (1 | school/pupil) + (1 | rater)", "poisson", {"solver": "cholmod"}),
    "iterative": ("real ~ x + (1 | pupil) + (1 | rater)", "gaussian", {"solver": "iterative"}),
    "iterative_counts": ("count ~ x + (1 | pupil) + (1 | rater)", "poisson", {"solver": "iterative"}),
    "stochastic": ("count ~ x + (1 | pupil)", "poisson", {"method": "stochastic"}),
    "by_column": ("real ~ x * sex + (1 | pupil)", "gaussian", {"priors": vbglmm.Priors.by_column()}),
    "sampled": ("real ~ x + (x | pupil) + (1 | rater)", "gaussian", {"method": SHORT_CHAINS}),
    "sampled_ordinal": ("pmin(count, 4) ~ x + arm + (1 | pupil)", "ordinal", {"method": SHORT_CHAINS}),
    "sampled_hurdle": ("rare ~ s(x, k = 5) + (1 | rater)", "poisson", {"method": SHORT_CHAINS, "hurdle": "~ sex"}),
    "sampled_known": ("real ~ x + (1 | school)", "gaussian", {"method": SHORT_CHAINS, "se": "share", "priors": KNOWN}),
    "sampled_no_groups": ("count ~ x", "poisson", {"method": "nuts"}),
    "sampled_without_rows": ("real ~ x + ar1(year | school)", "gaussian", {"method": SHORT_CHAINS}),
    "student_prior": ("real ~ x + sex + (1 | pupil)", "gaussian", {"priors": OF_COEFFICIENTS}),
    "truncated": ("I(count + 1) ~ x + (1 | pupil)", "truncated_nbinom2", {}),
    "tweedie": ("I(positive * (count > 0)) ~ x + (1 | pupil)", "tweedie", {}),
    "ordered_beta": ("pmin(pmax(1.4 * share - 0.3, 0), 1) ~ x + (1 | pupil)", "ordbeta", {}),
    "inverse_gaussian": ("positive ~ x + (1 | pupil)", "inverse_gaussian", {}),
    "gamma_inverse": ("I(positive + 5) ~ x + (1 | pupil)", "gamma", {"link": "inverse"}),
    "gaussian_log": ("positive ~ x + (1 | pupil)", "gaussian", {"link": "log"}),
    "errors_unstructured": ("real ~ x", "gaussian", {"residual": "us(arm | pupil:half)"}),
    "errors_serial": ("real ~ x + (1 | pupil)", "gaussian", {"residual": "ar1(year | pupil, by = sex)"}),
    "errors_in_time": ("positive ~ x + (1 | school)", "lognormal", {"residual": "ou(year | pupil)"}),
    "errors_exchangeable": ("real ~ x", "gaussian", {"residual": "cs(year | pupil)", "dispersion": "~ sex"}),
    "errors_toeplitz": ("real ~ x", "gaussian", {"residual": "toep(year | pupil)"}),
    "field": ("real ~ x + gp(rater, year)", "gaussian", {}),
    "field_of_neighbours": ("count ~ x + gp(rater, year, neighbours = 8)", "poisson", {}),
    "irregular_series": ("real ~ x + ou(year | school)", "gaussian", {}),
    "map": ("count ~ x + bym2(animal, graph = W)", "poisson", {"context": {"W": neighbours()}}),
    "members": ("real ~ x + (1 | mm(rater, second_rater))", "gaussian", {}),
    "categories": ("factor(pmin(count, 2)) ~ x", "categorical", {}),
    "sampled_categories": ("cbind(hits, count, trials) ~ x + (1 | school)", "categorical", {"method": SHORT_CHAINS}),
    "responses": ("mvbind(real, share) ~ x", "gaussian", {}),
    "sampled_responses": (TWO_FORMULAS, ["gaussian", "poisson"], {"method": SHORT_CHAINS}),
    "sampled_curve": ("positive ~ a * exp(b * x)", "gaussian", {"method": SHORT_CHAINS, "nonlinear": OF_CURVE}),
    "sampled_zero_effects": ("rare ~ x + (1 | p | school)", "poisson", {"method": SHORT_CHAINS, "hurdle": TAGGED}),
    "sampled_scale_effects": ("real ~ x", "gaussian", {"method": SHORT_CHAINS, "dispersion": "~ (1 | school)"}),
}


def answers(fit: vbglmm.Fit, new: pd.DataFrame, has_rows: bool) -> dict[str, object]:
    """What tests/results/test_frozen_fits.py asks of the file again."""
    tables = {
        "fixef": fit.fixef(),
        "varcorr": fit.varcorr(),
        "vcov": fit.vcov(),
        "ranef": fit.ranef().iloc[::5, 3:],
        "link": fit.predict(new, kind="link"),
        "mean": fit.predict(new),
    }
    if has_rows:
        tables["fitted"] = fit.fitted().iloc[::10]
    recorded = {name: values.to_numpy(float).tolist() for name, values in tables.items()}
    described = {name: getattr(fit, name) for name in ("formula", "family", "link", "nobs", "elbo", "priors")}
    return {"described": described, "names": list(fit.draws(1)), "new": new.to_dict("list"), "tables": recorded}


def fits(data: pd.DataFrame) -> Iterator[tuple[str, vbglmm.Fit]]:
    """Each case by its name, and then the fits that are made from other fits."""
    for name, (formula, family, arguments) in CASES.items():
        yield name, vbglmm.fit(formula, data, family, **DEFAULTS | arguments)
    imputed = [data.assign(x=data["x"].mask(data["rater"] == 0, guess)) for guess in (-0.1, 0.1)]
    each = [vbglmm.fit("real ~ x + (1 | sex)", own, method=SHORT_CHAINS) for own in imputed]
    yield "pooled", vbglmm.pool(each)
    yield "prior", each[0].prior()


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    folder.mkdir(parents=True)
    data = table()
    new = data.iloc[[0, 31, 64, 143]].assign(pupil=[0, 5, 10, 99])
    for name, fit in fits(data):
        path = folder / f"{name}.vbglmm"
        has_rows = not name.endswith("without_rows")
        fit.save(path, rows=has_rows)
        path.with_suffix(".json").write_text(json.dumps(answers(vbglmm.load(path), new, has_rows)) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
