"""What each mechanism of the variational fit buys: the cases that use it are fitted with it, and again without it.

    python benchmarks/ablation.py [--cases] [MECHANISM ...]

The cases are the NUTS references in tests/reference, and a few more for mechanisms that those hardly use. It prints a
Markdown table, with a row for each mechanism, and takes about two minutes. `--cases` adds each case's own figures.

An error is the worst over the parameters and the cases. The first figure is that of a median, in posterior SDs. The
second is that of an end of a 95% interval, over its distance from the median. Both include the references' own noise,
of 0.02 to 0.1, so the table also gives the largest move between the fits with and without the mechanism.
"""

import argparse
import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import special

import vbglmm
from vbglmm._util.arrays import Floats
from vbglmm.findings import some_of
from vbglmm.inference.iterative.loops import Loops
from vbglmm.inference.theta import Mode
from vbglmm.inference.theta.stand_in.refinement import fit_interpolant
from vbglmm.inference.theta.stand_in.regression import fit_regression
from vbglmm.policy import CORRECTIONS, ROUTES

REFERENCES = Path(__file__).parent.parent / "tests" / "reference"
QUANTILES = {"q2.5": 0.025, "q16": 0.16, "q50": 0.5, "q84": 0.84, "q97.5": 0.975}
DRAWS = 20_000  # of a fit, which add little to the noise that its sample of θ has
JOINT_DRAWS = 4000  # of the effects, which is what `to_arviz` makes by default
QUICK_SECONDS = 0.3  # a fit that takes less is timed twice, since one run of it is noisy

VARIATIONAL = {"method": vbglmm.Structured(fallback=False)}
SAMPLED = {"method": "nuts"}
# For a Gaussian response, or one grouping factor, this is as exact as NUTS, and much quicker on large data.
THOROUGH = {"method": vbglmm.Structured(thorough=True, fallback=False), "solver": "blocks"}

Fitter = Callable[..., vbglmm.Fit]  # `vbglmm.fit` with its model given, so that only keywords are left


# The cases.


class Errors(NamedTuple):
    """The worst error of a median, and of an interval's end, as the module's docstring defines them."""

    median: float
    end: float

    @classmethod
    def between(cls, found: pd.DataFrame, expected: pd.DataFrame) -> "Errors":
        """From two tables that have a row for each of the QUANTILES, and a column for each quantity."""
        errors = (found - expected).abs()
        sds = (expected.loc["q84"] - expected.loc["q16"]) / 2
        ends = ["q2.5", "q97.5"]
        reaches = (expected.loc[ends] - expected.loc["q50"]).abs()
        return cls((errors.loc["q50"] / sds).max(), (errors.loc[ends] / reaches).max(axis=None))

    def __str__(self) -> str:
        return f"{self.median:.2f}, {self.end:.2f}"


class Run(NamedTuple):
    """The quantiles that one fit gave, its CPU time, and whether it claimed to have converged."""

    quantiles: pd.DataFrame
    seconds: float
    converged: bool


@dataclass
class Case:
    """A model, and its `reference`: either stored quantiles, or the keywords of a fit that can be trusted."""

    name: str
    fit: Fitter
    reference: pd.DataFrame | Mapping[str, object]
    used: set[str] = field(default_factory=set)  # the names of the mechanisms that it uses

    def work(self) -> vbglmm.Fit:
        """What a user would wait for."""
        return self.fit(**VARIATIONAL)

    def draws(self, fit: vbglmm.Fit) -> pd.DataFrame:
        """Draws of the quantities that are compared."""
        return fit.draws(DRAWS, seed=1)

    def quantiles(self, fit: vbglmm.Fit) -> pd.DataFrame:
        return self.draws(fit).quantile(list(QUANTILES.values())).set_axis(list(QUANTILES))

    def run(self) -> Run:
        """Fit the model, under whatever patches are in force."""
        fit, seconds = timed(self.work)
        if seconds < QUICK_SECONDS:
            seconds = min(seconds, timed(self.work)[1])
        return Run(self.quantiles(fit), seconds, fit.converged)

    @cached_property
    def expected(self) -> pd.DataFrame:
        """The reference's quantiles."""
        if isinstance(self.reference, pd.DataFrame):
            return self.reference
        trusted = self.fit(**self.reference)
        assert trusted.converged, f"the reference of {self.name} did not converge"
        return self.quantiles(trusted)

    @cached_property
    def usual(self) -> Run:
        """The run with every mechanism on."""
        return self.run()


class JointCase(Case):
    """A case of random intercepts that compares a joint quantity: the size of the effects over their own SD."""

    def work(self) -> vbglmm.Fit:
        fit = super().work()
        self.draws(fit)
        return fit

    def draws(self, fit: vbglmm.Fit) -> pd.DataFrame:
        posterior = fit._posterior
        joint = posterior.draw_joint(JOINT_DRAWS, np.random.default_rng(1))
        sds = posterior.parameters.variance.natural(joint.theta)  # the factors' SDs come first
        effects = joint.effects(slice(0, len(joint)))
        sizes = [np.sqrt(np.mean(of_factor**2, axis=(1, 2))) for of_factor in effects]
        return pd.DataFrame({number: np.log(size / sds[:, number]) for number, size in enumerate(sizes)})


def timed(work: Callable[[], vbglmm.Fit]) -> tuple[vbglmm.Fit, float]:
    start = time.process_time()
    fit = work()
    return fit, time.process_time() - start


def stored_table(name: str) -> pd.DataFrame:
    """A table that is kept with the references, or else comes with the package."""
    file = REFERENCES / "data" / name
    return pd.read_csv(file) if file.exists() else vbglmm.datasets.load(file.stem)


def stored_cases() -> Iterator[Case]:
    """Each reference that has one predictor, except those of the skin trial, whose data are not distributed."""
    for path in sorted(REFERENCES.rglob("*.json")):
        if path.stem.startswith("skin") or path.parent.name == "predictors":
            continue
        stored = json.loads(path.read_text())
        data = stored_table(stored["data"])
        priors = vbglmm.Priors() if stored["priors"] == "default" else getattr(vbglmm.Priors, stored["priors"])()
        keywords = {"link": stored.get("link"), "priors": priors, **stored.get("arguments", {})}
        if "matrices" in stored:
            files = stored["matrices"].items()
            keywords["context"] = {key: pd.read_csv(REFERENCES / "data" / name, index_col=0) for key, name in files}
        if "tables" in stored:
            keywords["context"] = {key: stored_table(name) for key, name in stored["tables"].items()}
        yield Case(
            name=path.relative_to(REFERENCES).with_suffix("").as_posix(),
            fit=partial(vbglmm.fit, stored["formula"], data, stored["family"], **keywords),
            reference=pd.DataFrame(stored["parameters"]).loc[list(QUANTILES)],
        )


def effects_of(codes: np.ndarray, sd: float, generator: np.random.Generator) -> Floats:
    """Each row's random intercept, given its level."""
    return generator.normal(0.0, sd, codes.max() + 1)[codes]


def split_plot(generator: np.random.Generator) -> Fitter:
    """A balanced design with three error strata above the residual."""
    block, plot, strip = np.indices((6, 8, 8)).reshape(3, -1)
    y = generator.normal(size=len(block))
    for codes in (block, 8 * block + plot, 8 * block + strip):
        y += effects_of(codes, 1.0, generator)
    data = {"y": y, "block": block, "plot": plot, "strip": strip}
    return partial(vbglmm.fit, "y ~ C(plot) * C(strip) + (1 | block/plot) + (1 | block:strip)", data)


def many_groups(generator: np.random.Generator) -> Fitter:
    """Enough groups for a pilot."""
    group = np.repeat(np.arange(40_000), 6)
    x = generator.normal(size=len(group))
    y = generator.poisson(np.exp(0.3 * x + effects_of(group, 0.8, generator)))
    return partial(vbglmm.fit, "y ~ x + (1 | group)", {"y": y, "x": x, "group": group}, "poisson")


def many_slopes(generator: np.random.Generator) -> Fitter:
    """Six correlated effects, which make a θ of length 21."""
    group = np.repeat(np.arange(60), 15)
    data = pd.DataFrame(generator.normal(size=(len(group), 5)), columns=list("abcde"))
    eta = 1.0 + effects_of(group, 0.6, generator)
    for column in "abcde":
        eta += data[column] * effects_of(group, 0.3, generator)
    data = data.assign(y=generator.poisson(np.exp(eta)), group=group)
    covariates = "a + b + c + d + e"
    return partial(vbglmm.fit, f"y ~ {covariates} + ({covariates} | group)", data, "poisson")


def communities(generator: np.random.Generator) -> Fitter:
    """Users who keep to the items of their own community, so that the graph of levels has many short loops."""
    user = generator.integers(800, size=8000)
    item = user // 50 * 20 + generator.integers(20, size=len(user))
    y = effects_of(user, 0.9, generator) + effects_of(item, 0.7, generator) + generator.normal(size=len(user))
    return partial(vbglmm.fit, "y ~ (1 | user) + (1 | item)", {"y": y, "user": user, "item": item}, solver="iterative")


def few_binary_rows(generator: np.random.Generator) -> pd.DataFrame:
    """A large SD and four binary rows a group, where expectation propagation is at its worst."""
    group = np.repeat(np.arange(1000), 4)
    y = generator.binomial(1, special.expit(effects_of(group, 2.0, generator) - 1.0))
    return pd.DataFrame({"y": y, "group": group})


def binary_iterative(generator: np.random.Generator) -> Fitter:
    return partial(vbglmm.fit, "y ~ (1 | group)", few_binary_rows(generator), "binomial", solver="iterative")


def binary_series(generator: np.random.Generator) -> Fitter:
    """The same rows as short series, whose levels are related."""
    data = few_binary_rows(generator).head(1200).assign(t=np.arange(1200) % 4)
    priors = vbglmm.Priors({"rho(ar1(t|group))": vbglmm.priors.Fixed(0.9)})
    return partial(vbglmm.fit, "y ~ ar1(t | group)", data, "binomial", priors=priors)


def further_cases() -> Iterator[Case]:
    """The cases whose references are fitted here."""
    simulated = {
        split_plot: THOROUGH,
        many_groups: THOROUGH,
        many_slopes: SAMPLED,
        communities: THOROUGH,
        binary_iterative: THOROUGH,
        binary_series: SAMPLED,
    }
    for simulate, reference in simulated.items():
        yield Case(simulate.__name__, simulate(np.random.default_rng(0)), reference)
    for name, formula in (("dyestuff", "Yield ~ (1 | Batch)"), ("pastes", "strength ~ (1 | batch/cask)")):
        yield JointCase(f"joint_{name}", partial(vbglmm.fit, formula, vbglmm.datasets.load(name)), SAMPLED)


# The mechanisms.


class Mechanism(NamedTuple):
    """A case uses the mechanism if it calls the `witness`. `switch` makes a context in which the mechanism is off."""

    witness: str
    switch: Callable[[], AbstractContextManager[object]]


def with_policy(policy: object, **fields: float) -> Callable[[], AbstractContextManager[object]]:
    """A switch that changes some fields of a frozen policy, for every module that has imported it."""
    assert set(fields) <= set(vars(policy))
    return partial(patch.dict, vars(policy), fields)


def with_function(target: str, replacement: Callable[..., object]) -> Callable[[], AbstractContextManager[object]]:
    """A switch that replaces one function."""
    return partial(patch, target, replacement)


def no_loops(factorization: object, covariances: dict[int, Floats], hyper: object, slopes: Floats, *_: object) -> Loops:
    """In place of `measure_loops`: belief propagation is taken to be exact."""
    inflations = {number: np.ones(len(blocks)) for number, blocks in covariances.items()}
    unknowns = sum(blocks.shape[0] * blocks.shape[1] for blocks in covariances.values())
    return Loops(np.zeros(len(slopes)), np.zeros(len(slopes)), inflations, np.empty((unknowns, 0)))


def no_pairs(objective: object, mode: Mode) -> tuple[None, Floats]:
    """In place of `IterativeObjective._measure_pairs`."""
    return None, np.zeros(len(mode.curvature))


def no_transfer(transfer: object, point: object, theta: Floats, mean: Floats, deviation: Floats) -> Floats:
    """In place of `Transfer.carry`: the effects stay as they were drawn at the support point."""
    return mean[: len(deviation)] + deviation


EXPLORE = "vbglmm.inference.theta.explore"
STAND_INS = f"{EXPLORE}._Explorer._stand_ins"
CORRECTED = f"{EXPLORE}._Explorer._corrected"
RIDGE = "vbglmm.inference.theta.profile._follow_ridge"
BATCH = "vbglmm.linalg.direct.batched.BorderedBatch"
ITERATIVE = "vbglmm.inference.iterative.objective"
DIRECT_PAIRS = "vbglmm.inference.conditional.related.RelatedConditional.pair_correction"
CARRY = "vbglmm.posterior.transfer.Transfer.carry"

MECHANISMS = {
    "strata": Mechanism(f"{BATCH}._in_strata", with_function(f"{BATCH}.quickest", lambda batch, count: batch)),
    "batched": Mechanism("vbglmm.inference.batched.BatchedObjective.mode", with_policy(ROUTES, batched_seconds=0.0)),
    "gaussian-theta": Mechanism(
        "vbglmm.inference.theta.probes._sample_cubic",
        with_policy(ROUTES, gaussian_sd=0.0, axis_skew_sd=0.0, corrected_gaussian_sd=0.0),
    ),
    # Each stand-in is replaced by the other.
    "interpolant": Mechanism(f"{EXPLORE}.fit_interpolant", with_function(STAND_INS, lambda _: [fit_regression])),
    "regression": Mechanism(f"{EXPLORE}.fit_regression", with_function(STAND_INS, lambda _: [fit_interpolant])),
    "ridges": Mechanism(RIDGE, with_function(RIDGE, lambda *_: [])),
    # Without the correction, a stand-in that has failed its own test must be trusted, or else refused.
    "correction-or-trust": Mechanism(CORRECTED, with_function(CORRECTED, lambda explorer, rough: rough)),
    "correction-or-refuse": Mechanism(CORRECTED, with_function(f"{EXPLORE}.correct", lambda *_: None)),
    "outer-quadrature": Mechanism(
        "vbglmm.inference.objective.LocalObjective.use_outer_quadrature",
        with_policy(CORRECTIONS, outer_quadrature_response=math.inf),
    ),
    "gap": Mechanism("vbglmm.inference.conditional.gap._Gap.at", with_policy(CORRECTIONS, gap=math.inf)),
    "skew": Mechanism("vbglmm.inference.finish.skew.trace_warp", with_policy(CORRECTIONS, skewness=math.inf)),
    "pairs-direct": Mechanism(DIRECT_PAIRS, with_function(DIRECT_PAIRS, lambda *_: 0.0)),
    "pairs-iterative": Mechanism(
        f"{ITERATIVE}.IterativeObjective._pairs_at",
        with_function(f"{ITERATIVE}.IterativeObjective._measure_pairs", no_pairs),
    ),
    "loops": Mechanism(f"{ITERATIVE}.measure_loops", with_function(f"{ITERATIVE}.measure_loops", no_loops)),
    "pilot": Mechanism("vbglmm.inference.structured.run_pilot", with_policy(ROUTES, least_pilot_groups=math.inf)),
    "transfer": Mechanism(CARRY, with_function(CARRY, no_transfer)),
}


@contextmanager
def watching(name: str, used: set[str]) -> Iterator[None]:
    """Add a mechanism's name to `used` if its witness is called."""
    target = MECHANISMS[name].witness
    original = resolve_name(target)

    def witness(*arguments: object, **keywords: object) -> object:
        used.add(name)
        return original(*arguments, **keywords)

    with patch(target, witness):
        yield


def find_mechanisms(case: Case) -> None:
    """Fill in the mechanisms that a case uses. This also loads its kernels, so that no timed run has to."""
    with ExitStack() as stack:
        for name in MECHANISMS:
            stack.enter_context(watching(name, case.used))
        case.work()
    if isinstance(case, JointCase):  # its model is also a stored case, which speaks for the rest
        case.used &= {"transfer"}


# The table.


class Comparison(NamedTuple):
    """One case, with a mechanism and without it."""

    case: str
    errors_with: Errors
    errors_without: Errors
    move: Errors
    seconds_with: float
    seconds_without: float
    stops_converging: bool

    @property
    def time_ratio(self) -> float:
        return self.seconds_without / self.seconds_with


def compare(mechanism: Mechanism, case: Case) -> Comparison:
    usual = case.usual
    with mechanism.switch():
        ablated = case.run()
    return Comparison(
        case=case.name,
        errors_with=Errors.between(usual.quantiles, case.expected),
        errors_without=Errors.between(ablated.quantiles, case.expected),
        move=Errors.between(ablated.quantiles, usual.quantiles),
        seconds_with=usual.seconds,
        seconds_without=ablated.seconds,
        stops_converging=usual.converged and not ablated.converged,
    )


def worst(errors: list[Errors]) -> Errors:
    return Errors(*np.max(errors, axis=0))


def table_row(name: str, comparisons: list[Comparison]) -> dict[str, str]:
    """A mechanism's entries, by column. Its cases are listed with those that it moves most first."""
    by_move = sorted(comparisons, key=lambda each: -max(each.move))
    ratios = [each.time_ratio for each in comparisons]
    return {
        "Mechanism": name,
        "Cases": some_of([each.case for each in by_move], most=2),
        "Error with": str(worst([each.errors_with for each in comparisons])),
        "Error without": str(worst([each.errors_without for each in comparisons])),
        "Largest move": str(worst([each.move for each in comparisons])),
        "Stop converging": str(sum(each.stops_converging for each in comparisons)),
        "Time without / with": f"{np.median(ratios):.2f} ({min(ratios):.1f} to {max(ratios):.1f})",
    }


def describe(name: str, comparison: Comparison) -> str:
    """One case's figures, on a line."""
    return (
        f"{name:20s} {comparison.case:24s} error {comparison.errors_with} -> {comparison.errors_without}   "
        f"move {comparison.move}   seconds {comparison.seconds_with:.3f} -> {comparison.seconds_without:.3f}"
    )


def markdown(rows: list[dict[str, str]]) -> str:
    headings = list(rows[0])
    lines = [headings, ["---"] * len(headings), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mechanisms", nargs="*", metavar="MECHANISM", help=f"any of {', '.join(MECHANISMS)}")
    parser.add_argument("--cases", action="store_true", help="also give each case's figures, on standard error")
    arguments = parser.parse_args()
    unknown = [name for name in arguments.mechanisms if name not in MECHANISMS]
    if unknown:
        parser.error(f"there is no mechanism called {some_of(unknown)}")
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)

    cases = [*stored_cases(), *further_cases()]
    for case in cases:
        find_mechanisms(case)
    rows = []
    for name in arguments.mechanisms or MECHANISMS:
        comparisons = [compare(MECHANISMS[name], case) for case in cases if name in case.used]
        assert comparisons, f"no case uses {name}"
        rows.append(table_row(name, comparisons))
        if arguments.cases:
            print("\n".join(describe(name, each) for each in comparisons), file=sys.stderr, flush=True)
    print(markdown(rows))


if __name__ == "__main__":
    main()
