"""Compiles every kernel and stores it, so that no later process waits: `python -m vbglmm.precompile`.

A kernel's types come from its callers, so this runs small models of every kind. Families, links and solvers are found
by themselves. A test fails if any kernel is left out.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._jit import internals
from vbglmm._jit.caching import writable_folder
from vbglmm.errors import VbglmmError
from vbglmm.families import all_families
from vbglmm.families.support import Unordered
from vbglmm.fitting import fit
from vbglmm.formula.data.pedigree import pedigree
from vbglmm.linalg.solvers import ITERATIVE, SOLVERS
from vbglmm.options import Structured
from vbglmm.priors import Fixed, Priors
from vbglmm.results.comparison import compare
from vbglmm.sampling import mcmc

# Each family takes one of these responses, and some of the arguments that wrap its kernel in another.
_RESPONSES = ("share_or_zero", "share", "count", "positive_count", "cbind(count, failures)", "grade")
_VARIANTS: list[dict[str, Any]] = [
    *({name: "~ 1", "weights": weights} for name in ("zero", "hurdle") for weights in (None, "k")),
    {"dispersion": "~ x"},  # a quadratic family's kernel and steps are otherwise used only by the sampler
    {"se": "share"},
]
_APPROXIMATE = Structured(fallback=False)  # the sampler calls the same kernels, and would only take longer
_fit = partial(fit, progress=False)


def _table(groups: int) -> pd.DataFrame:
    """Six rows in each level of g, which is crossed with h and nested in k."""
    generator, g = np.random.default_rng(0), np.arange(6 * groups) // 6
    share = 1.0 / (1.0 + np.exp(generator.normal(0.0, 0.5, groups)[g] + generator.normal(0.0, 0.7, len(g))))
    count, x, h = generator.binomial(6, share), generator.normal(size=len(g)), generator.integers(0, groups, len(g))
    responses = {"share": share, "count": count, "positive_count": count + 1, "failures": 6 - count}
    responses["share_or_zero"] = share * (count > 0)
    grade = pd.Categorical(count // 2, ordered=True)
    return pd.DataFrame({"x": x, "g": g + 1, "h": h, "k": g // 4 + 1, "grade": grade, **responses})


def _fit_family(table: pd.DataFrame, family: str, **options: Any) -> bool:
    """With the first response that it accepts. False if it accepts none with these options."""
    for response in _RESPONSES:
        with suppress(VbglmmError):
            _fit(f"{response} ~ x + (1 | g)", table, family, method=_APPROXIMATE, **options)
            return True
    return False


def run_examples() -> Iterator[str]:
    """Use every kernel. Yields the name of each step as it starts."""
    small, large = _table(20), _table(200)
    for name, kind in all_families().items():
        if name == kind.name and not isinstance(kind.support, Unordered):
            yield f"the {name} family"
            for link in kind.links:
                if not _fit_family(small, name, link=link.name):
                    raise VbglmmError(f"No example could be fitted in the {name} family with the {link.name} link.")
                for options in _VARIANTS:
                    _fit_family(small, name, link=link.name, **options)
                with suppress(VbglmmError):
                    _fit("Surv(share, count > 1) ~ x + (1 | g)", small, name, link=link.name)

    yield "random slopes"  # which need the larger form of the sweep's kernel
    _fit("count ~ x + (x | g)", small, "poisson")

    yield "solvers, prediction and comparison"
    for family in ("gaussian", "poisson"):
        for solver in SOLVERS.keys() - {"cholmod"}:  # which may not be installed, and has no kernels of its own
            for other in ("h", "k"):
                fitted = _fit(f"count ~ x + (1 | g) + (1 | {other})", large, family, solver=solver)
                fitted.predict(large.assign(g=large["g"].to_numpy()[::-1]))
                fitted.simulate(effects="conditional")
        compare({terms: _fit(f"count ~ {terms} + (1 | g)", small, family) for terms in ("1", "x")})

    _fit("grade ~ x + (1 | g)", large, "ordinal", method=_APPROXIMATE).predict(large.head())

    yield "the iterative solver"
    for terms in ("(1 | g) + (1 | h)", "(x | g) + (1 | h)"):
        fitted = _fit(f"count ~ x + {terms}", large, "poisson", solver=ITERATIVE)
        fitted.predict(large)
        fitted.simulate(effects="conditional")

    yield "related levels"
    parents = pd.DataFrame({"animal": np.arange(3, 21), "sire": 1, "dam": 2})
    for family in ("gaussian", "poisson"):
        _fit("count ~ (1 | gr(g, precision = P))", small, family, context={"P": pedigree(parents)})

    yield "fields and correlated errors"
    sites = large.assign(t=np.arange(len(large)) % 6)
    _fit("share ~ gp(x, I(h + t / 7))", sites).simulate()
    known = Priors({"range(gp(x,share))": Fixed(0.5), "sigma": Fixed(1.0)})  # which saves time
    _fit("count ~ gp(x, share, neighbours = 30)", large, priors=known).predict()  # enough fill for supernodes
    _fit("share ~ x + (1 | g)", sites, residual="ar1(t | g)")

    yield "several predictors"
    approximate = partial(_fit, data=small, method=_APPROXIMATE)
    for family in ("poisson", "negativebinomial"):
        approximate("count ~ x + (1 | g)", family=family, zero="~ (1 | g)")
        approximate("count ~ x + (1 | g)", family=family, hurdle="~ (1 | g)")
    approximate("share ~ x + (1 | g)", dispersion="~ (1 | g)")
    approximate("pmin(count, 2) ~ x + (1 | g)", family="categorical")
    approximate(["share ~ (1 | p | g)", "I(count > 2) ~ (1 | p | g)"], family=["gaussian", "binomial"])
    _fit("share ~ a * exp(b * x)", small, nonlinear={"a": "~ (1 | g)", "b": "~ 1"}, method="nuts")
    _fit("mvbind(share, count) ~ x + (1 | p | g)", small)

    yield "the samplers"
    short: dict[str, Any] = {"draws": 10, "warmup": 50, "chains": 1, "thin": 1, "progress": False}
    mcmc("count ~ x + (1 | g)", small, "gaussian", **short)
    mcmc("count ~ x + (1 | g) + (1 | h)", large, "poisson", **short)
    mcmc("count ~ x + (1 | g)", small, "poisson", sampler="pseudo_marginal", **short)


def main() -> None:
    argparse.ArgumentParser("python -m vbglmm.precompile", description=__doc__).parse_args()
    if not internals.CAN_STORE_KERNELS:
        sys.exit(f"The kernels cannot be stored. {internals.ADVICE}")
    if (folder := writable_folder()) is None:
        sys.exit("There is nowhere to store the kernels. Set NUMBA_CACHE_DIR to a folder that can be written.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the examples are too small to be good fits
        for step in run_examples():
            print(f"Compiling for {step}.", flush=True)
    print(f"The kernels are in {folder}.")


if __name__ == "__main__":
    main()
