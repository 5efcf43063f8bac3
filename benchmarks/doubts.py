"""Chooses and tests the limits in `policy.DOUBTS`: which variational fits are off, and which measure shows that?

    python benchmarks/doubts.py CASES.py FIRST LAST [--cache FOLDER]

CASES.py has a function `case(seed)`, which returns (formula, data, family, arguments) for `vbglmm.fit`: small and
awkward models are the most telling. Each is fitted with the hand-over held back, and compared with a long run of NUTS,
whose quantiles are kept in the cache. Choose limits on some seeds, and test them on others.
"""

import argparse
import dataclasses
import json
import runpy
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import pandas as pd

import vbglmm
from vbglmm.driver import run
from vbglmm.driver.hand_over import HandOver
from vbglmm.findings import Severity, Subject
from vbglmm.inference.finish.doubts import Measures
from vbglmm.policy import DOUBTS

LEVELS = [0.16, 0.5, 0.84]
OFF = 0.15  # a median's error in posterior SDs, or a width's relative error
MEASURES = [field.name for field in dataclasses.fields(Measures)]


def variational(formula, data, family, arguments):
    """The approximation as the hand-over sees it, and its measures. None if it broke down, and so was sampled."""
    with (
        mock.patch.object(HandOver, "if_needed", lambda self, approximation: approximation),
        mock.patch.object(run, "find_doubts", wraps=run.find_doubts) as judged,
    ):
        fit = vbglmm.fit(formula, data, family, progress=False, **arguments)
    return (fit, judged.call_args.args[0]) if judged.called else None


def reference(path, formula, data, family, arguments):
    """Each parameter's quantiles under NUTS, or None if its chains did not converge."""
    if not path.exists():
        fit = vbglmm.fit(formula, data, family, progress=False, method=vbglmm.NUTS(draws=2500), **arguments)
        quantiles = fit.draws(20_000).quantile(LEVELS).to_dict("list") if fit.converged else None
        path.write_text(json.dumps(quantiles))
    quantiles = json.loads(path.read_text())
    return None if quantiles is None else pd.DataFrame(quantiles, LEVELS)


def largest_error(fit, exact):
    low, median, high = (exact.loc[level] for level in LEVELS)
    own = fit.draws(20_000).quantile(LEVELS)
    shift = (own.loc[0.5] - median) / ((high - low) / 2)
    width = (own.loc[0.84] - own.loc[0.16]) / (high - low) - 1.0
    return max(shift.abs().max(), width.abs().max())


def score(case, path):
    try:
        found = variational(*case)
    except vbglmm.VbglmmError:
        return None
    if found is None:
        return {"failed": True}
    fit, measures = found
    about_it = [each for each in fit._posterior.findings if each.subject is Subject.APPROXIMATION]
    if any(each.severity is Severity.FAILURE for each in about_it):
        return {"failed": True}
    exact = reference(path, *case)
    error = float("nan") if exact is None else largest_error(fit, exact)
    return {"failed": False, "doubted": bool(about_it), "error": error, **dataclasses.asdict(measures)}


def report(table):
    judged = table[~table["failed"].astype(bool)]
    is_off = judged["error"] > OFF
    is_doubted = judged["doubted"].astype(bool)
    print("| Measure | Slight limit | Fits over it | Of those, off | Its values in fits that were off |")
    print("|---|---|---|---|---|")
    for name in MEASURES:
        limit = getattr(DOUBTS, name).slight
        is_over = judged[name] > limit
        values = ", ".join(f"{value:.2g}" for value in sorted(judged.loc[is_off, name]) if value > 0.0)
        print(f"| `{name}` | {limit:g} | {is_over.sum()} | {(is_over & is_off).sum()} | {values} |")
    kept = judged[~is_doubted]
    failed = len(table) - len(judged)
    print(f"\nOf {len(table)} fits, {failed} failed, {is_doubted.sum()} more were doubted, and {len(kept)} stood.")
    print(f"{kept['error'].isna().sum()} of those have no reference. The largest errors of the rest, by seed:")
    print(kept["error"].nlargest(8).round(2).to_dict())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases")
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir(), "vbglmm-doubts"))
    arguments = parser.parse_args()
    arguments.cache.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    case = runpy.run_path(arguments.cases)["case"]
    seeds = range(arguments.first, arguments.last)
    rows = {seed: score(case(seed), arguments.cache / f"{seed}.json") for seed in seeds}
    table = pd.DataFrame({seed: row for seed, row in rows.items() if row}).T
    table = table.astype(dict.fromkeys(["error", *MEASURES], float))
    table.to_csv(arguments.cache / "table.csv")
    report(table)


if __name__ == "__main__":
    main()
