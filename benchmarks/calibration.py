"""Simulation-based calibration: do 95% intervals hold the truth 95% of the time when the truth is drawn from the prior?

python benchmarks/calibration.py [--repeats 100] [--jobs 2] [--families NAME ...]
"""

import argparse
import itertools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import special

import vbglmm
from vbglmm._jit.threads import serial
from vbglmm.families import get_family, with_arguments
from vbglmm.priors import Beta, HalfNormal, LogNormal, Normal
from vbglmm.priors.block import elements_of

FAMILIES = {
    "gaussian": {"sigma": LogNormal(0.0, 0.4)},
    "binomial": {},
    "poisson": {},
    "negativebinomial": {"alpha": LogNormal(1.0, 0.6)},
    "gamma": {"alpha": LogNormal(1.0, 0.6)},
    "beta": {"kappa": LogNormal(3.4, 0.3)},
    "nbinom1": {"phi": LogNormal(0.0, 0.6)},
    "truncated_poisson": {},
    "truncated_nbinom1": {"phi": LogNormal(0.0, 0.6)},
    "truncated_nbinom2": {"alpha": LogNormal(1.0, 0.6)},
    "betabinomial": {"kappa": LogNormal(1.5, 0.6)},
    "student": {"sigma": LogNormal(0.0, 0.4), "nu": LogNormal(1.8, 0.4)},
    "lognormal": {"sigma": LogNormal(-0.5, 0.4)},
    "weibull": {"alpha": LogNormal(0.4, 0.3)},
    "weibull, Surv": {"alpha": LogNormal(0.4, 0.3)},
    "ordinal": {"threshold(2|3)": Normal(1.0, 0.3)},
    "poisson, zero=": {"zero(x)": Normal(0.0, 0.5), "zero(Intercept)": Normal(-1.0, 0.5)},
    "poisson, hurdle=": {"zero(x)": Normal(0.0, 0.5), "zero(Intercept)": Normal(-0.5, 0.5)},
    "gamma, hurdle=": {"zero(x)": Normal(0.0, 0.5), "alpha": LogNormal(1.0, 0.6), "zero(Intercept)": Normal(-0.5, 0.5)},
    "gaussian, dispersion=": {"log_sigma(x)": Normal(0.0, 0.3), "log_sigma(Intercept)": Normal(0.0, 0.4)},
    "gaussian, se=": {},
    "tweedie": {"phi": LogNormal(0.0, 0.5), "power": Beta(4, 4)},
    "ordbeta": {"kappa": LogNormal(3.4, 0.3), "cutpoint(lower)": Normal(-2, 0.3), "cutpoint(upper)": Normal(2, 0.3)},
    "inverse_gaussian": {"alpha": LogNormal(2.0, 0.6)},
    "inverse_gaussian(identity)": {"Intercept": Normal(5.0, 0.7), "alpha": LogNormal(3.0, 0.6)},
    "inverse_gaussian(inverse)": {"Intercept": Normal(5.0, 0.7), "alpha": LogNormal(0.0, 0.6)},
    "gamma(identity)": {"Intercept": Normal(5.0, 0.7), "alpha": LogNormal(1.5, 0.6)},
    "gamma(inverse)": {"Intercept": Normal(5.0, 0.7), "alpha": LogNormal(1.5, 0.6)},
    "gaussian(log)": {"sigma": LogNormal(-0.5, 0.4)},
}
# With an SD of 2, beta observations round to exactly 1, and no longer come from the model. Under a link that needs a
# positive predictor, hardly any set of 300 groups would have one.
NARROWER = ("beta", "ordbeta", *(name for name in FAMILIES if name.endswith(("(identity)", "(inverse)"))))
TRIALS = 10.0  # of the beta-binomial
PARAMETERS = ["intercept", "slope", "SD", "scale"]
KINDS = [*PARAMETERS, "effects", "effects / SD", "likelihood"]
JOINT_DRAWS, TAIL = 199, 5  # the truth has one of 200 ranks among exact draws, and the middle 190 of those are 95%
SD = "sd(Intercept|g)"
FIRST = "threshold(1|2)"  # is counted as the intercept, and the second threshold as the scale


def draw(prior, generator):
    if isinstance(prior, HalfNormal):
        return abs(generator.normal(0.0, prior.scale))
    if isinstance(prior, Beta):  # it is stretched over the range of a Tweedie's power
        return 1.01 + 0.99 * generator.beta(prior.a, prior.b)
    value = generator.normal(prior.mean, prior.sd)
    return np.exp(value) if isinstance(prior, LogNormal) else value


def simulate(label, generator, eta, x, truth):
    """The response, and the arguments of `fit` beyond the formula. A formula among them is ~ x."""
    name, *arguments = label.removesuffix("=").split(", ")
    if name == "ordinal":
        return 1 + np.digitize(generator.logistic(eta), [truth[FIRST], truth["threshold(2|3)"]]), {"family": name}
    family = with_arguments(get_family(name), arguments)
    if family.link.needs_positive and eta.min() <= 0.0:  # the model gives such effects no posterior either
        return np.zeros(1), {}
    if "se" in arguments:
        return generator.normal(eta, se := np.exp(x / 2)), {"family": name, "se": se}

    def by_row(parameter):
        if f"log_{parameter}(x)" in truth:
            return np.exp(by_row(f"log_{parameter}"))
        return (
            truth[parameter] if parameter in truth else truth[f"{parameter}(Intercept)"] + truth[f"{parameter}(x)"] * x
        )

    family = family.inner if arguments else family
    values = [by_row(parameter.name) for parameter in elements_of(family.parameters(1.0))]
    if "Surv" in arguments:  # each row's limit is drawn apart from its value
        y, limit = family.sample(generator, eta, values), generator.lognormal(0.5, 1.0, len(x))
        return np.minimum(y, limit), {"family": name, "context": {"event": y < limit}}
    if name == "betabinomial":
        return family.sample(generator, eta, values, TRIALS) / TRIALS, {
            "family": name,
            "weights": np.full(len(x), TRIALS),
        }
    return family.sample(generator, eta, values), {"family": name} | dict.fromkeys(arguments, "~ x")


def is_refused(label, y, arguments):
    """Selecting on the data alone leaves coverage as it was."""
    if label == "ordinal":
        return len(set(y)) < 3
    if label.endswith("Surv"):
        return not np.any(arguments.get("context", {}).get("event"))
    if label == "gaussian(log)" and y.mean() <= 0.0:
        return True
    lacks_zeros = label.endswith(("zero=", "hurdle=")) and y.all()
    return np.ptp(y) == 0.0 or lacks_zeros or (label.endswith("hurdle=") and np.ptp(y[y > 0.0]) == 0.0)


def true_log_likelihood(fit, eta, truth):
    y, parameters = fit.design.response.y, fit._posterior.parameters
    if fit.family == "ordinal":
        edges = np.array([-np.inf, truth[FIRST], truth["threshold(2|3)"], np.inf])
        level = np.unique(y, return_inverse=True)[1]
        return np.log(special.expit(edges[level + 1] - eta) - special.expit(edges[level] - eta)).sum()
    auxiliary = np.array([truth[one.name] for one in parameters.variance.auxiliary])
    return parameters.family.log_likelihood(fit.design.response, eta, auxiliary).sum()


def joint_coverage(fit, effects, eta, truth):
    """For two quantities that are right only if each draw of the effects suits its own draw of the parameters."""
    drawn = fit.to_arviz(draws=JOINT_DRAWS, chains=1, posterior_predictive=False)
    ratios = (drawn.posterior["1|g"] / drawn.posterior["1|g_sigma"]).to_numpy()[0]
    by_row = next(iter(drawn.log_likelihood.data_vars.values())).to_numpy()[0]
    ranks = {
        "effects / SD": np.sum(np.mean(ratios**2, axis=1) < np.mean((effects / truth[SD]) ** 2)),
        "likelihood": np.sum(by_row.sum(axis=1) < true_log_likelihood(fit, eta, truth)),
    }
    return {kind: float(TAIL <= rank <= JOINT_DRAWS - TAIL) for kind, rank in ranks.items()}


def replicate(task):
    """Whether each kind of interval covered, in one simulated data set."""
    seed, (name, groups, rows, variance) = task
    generator = np.random.default_rng(seed)
    large = LogNormal(np.log(1.0 if name in NARROWER else 2.0), 0.25)
    priors = {
        **({FIRST: Normal(-1.0, 0.3)} if name == "ordinal" else {"Intercept": Normal(0.0, 0.7)}),
        "x": Normal(0.0, 0.5),
        SD: large if variance == "large" else HalfNormal(0.1),
    }
    priors |= FAMILIES[name]
    group = np.repeat(np.arange(groups), rows)
    y, arguments = np.zeros(1), {}
    while is_refused(name, y, arguments):
        truth = {parameter: draw(prior, generator) for parameter, prior in priors.items()}
        x, effects = generator.normal(size=len(group)), generator.normal(0.0, truth[SD], groups)
        eta = truth.get("Intercept", 0.0) + truth["x"] * x + effects[group]
        y, arguments = simulate(name, generator, eta, x, truth)
    result = {"family": name, "design": f"{groups:3d} groups of {rows:2d}, {variance} SD", "seed": seed}
    started = time.process_time()
    try:
        with warnings.catch_warnings(), serial():
            warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
            left = "Surv(y, event)" if name.endswith("Surv") else "y"
            fit = vbglmm.fit(f"{left} ~ x + (1 | g)", {"y": y, "x": x, "g": group}, priors=priors, **arguments)
            table, ranef = pd.concat([fit.fixef(), fit.varcorr()]), fit.ranef()
            result["seconds"] = time.process_time() - started
            result |= joint_coverage(fit, effects, eta, truth)
    except Exception as error:
        return result | {"failure": f"{type(error).__name__}: {error}"}
    if not (
        fit.converged and np.isfinite(table.to_numpy()).all() and np.isfinite(ranef[table.columns].to_numpy()).all()
    ):
        result["failure"] = str(fit.diagnostics["problems"] or "not finite")
    for kind, (parameter, value) in zip(PARAMETERS, truth.items(), strict=False):
        result[kind] = float(table.loc[parameter, "lower"] <= value <= table.loc[parameter, "upper"])
    covered = (ranef["lower"] <= effects) & (effects <= ranef["upper"])
    return result | {"effects": covered.mean()}


def report(results, by):
    grouped = results.groupby(by, sort=False)
    heads = [by.capitalize(), "Fits", *(kind[0].upper() + kind[1:] for kind in KINDS)]
    print(f"\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}")
    for label, part in [*grouped, ("All", results)]:
        cells = [f"{100 * part[kind].mean():.1f}" if part[kind].notna().any() else "" for kind in KINDS]
        print(f"| {' '.join(label.split())} | {len(part)} | {' | '.join(cells)} |")
    print(f"\nThe Monte Carlo SE in a row is {100 * np.sqrt(0.95 * 0.05 / grouped.size().min()):.1f} points.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100, help="data sets for each family and design")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES, metavar="NAME")
    arguments = parser.parse_args()
    cells = list(itertools.product(arguments.families, (5, 30, 300), (2, 30), ("near-zero", "large")))
    with ProcessPoolExecutor(arguments.jobs) as pool:
        results = pd.DataFrame(pool.map(replicate, enumerate(cells * arguments.repeats), chunksize=12))
    report(results, "family")
    report(results, "design")
    failures = results.dropna(subset="failure") if "failure" in results else results[:0]
    print(f"\n{len(failures)} of {len(results)} fits failed. The slowest took {results['seconds'].max():.1f} s of CPU.")
    for failure in failures.itertuples():
        print(f"  seed {failure.seed}, {failure.family}, {failure.design}: {failure.failure}")


if __name__ == "__main__":
    main()
