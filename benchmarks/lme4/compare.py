"""Compare vbglmm with lme4 on the models of models.toml, and print a table.

    python benchmarks/lme4/compare.py [--cache DIR] [MODEL ...]

Needs R with lme4, mlmRev and glmmTMB. R's results are kept in the cache, so only the first run waits for them.
glmmTMB stands in for lme4 where there is no bar term, and for the negative binomial, gamma and beta families.

A model passes if its X and each factor's Z span the same spaces as R's, its fit converges, and the estimates agree:
R's fixed effects lie within one posterior SD of the median, and its variance parameters inside the 95% interval.
A variance that R puts on the boundary, or a difference that models.toml gives a reason for, is listed and not failed.
"""

import argparse
import hashlib
import re
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import io, sparse
from scipy.sparse.linalg import splu

import vbglmm
from vbglmm.formula import Design, Grouping

HERE = Path(__file__).parent
DATASETS = Path(vbglmm.__file__).parent / "datasets" / "data"
JOB_FIELDS = ("data", "formula", "family", "link", "weights", "offset", "nodes", "call")

Model = dict[str, Any]


def run_r(models: dict[str, Model], cache: Path) -> dict[str, Path]:
    """Each model's folder of results from R, which fits those that are not in the cache."""
    jobs = pd.DataFrame([{key: str(model.get(key, "")) for key in JOB_FIELDS} for model in models.values()])
    digests = (hashlib.sha256("\n".join(job).encode()).hexdigest()[:8] for job in jobs.to_numpy())
    jobs["folder"] = [f"{name}-{digest}" for name, digest in zip(models, digests, strict=True)]
    waiting = jobs[[not (cache / folder / "estimates.csv").exists() for folder in jobs["folder"]]]
    if len(waiting):
        cache.mkdir(parents=True, exist_ok=True)
        waiting.to_csv(cache / "jobs.csv", index=False)
        subprocess.run(["Rscript", str(HERE / "reference.R"), str(cache), str(DATASETS)], check=True)
    return {name: cache / folder for name, folder in zip(models, jobs["folder"], strict=True)}


def read_data(folder: Path) -> pd.DataFrame:
    """R's data frame, with its factors as categoricals."""
    levels = pd.read_csv(folder / "levels.csv", dtype=str, keep_default_na=False).groupby("column")["level"]
    types = {name: pd.CategoricalDtype(list(own)) for name, own in levels}
    return pd.read_csv(folder / "data.csv", dtype=types, keep_default_na=False, na_values=["NA"])


def read_matrix(path: Path) -> sparse.csr_array:
    """One of R's matrices."""
    return sparse.csr_array(io.mmread(path), dtype=float)


def lies_within(inner: sparse.csr_array, outer: sparse.csr_array) -> bool:
    """Whether random combinations of the columns of `inner` are in the span of `outer`, which may lack full rank."""
    inner, outer = (m @ sparse.diags_array(1 / np.sqrt((m * m).sum(axis=0) + 1e-300)) for m in (inner, outer))
    target = residual = inner @ np.random.default_rng(0).normal(size=(inner.shape[1], 3))
    solver = splu(sparse.csc_array(outer.T @ outer + 1e-12 * sparse.eye_array(outer.shape[1])))
    for _ in range(5):
        residual = residual - outer @ solver.solve(outer.T @ residual)
    return bool(np.linalg.norm(residual) < 1e-7 * np.linalg.norm(target))


def same_span(ours: sparse.csr_array, theirs: sparse.csr_array) -> bool:
    """Whether two matrices have one shape and one column space."""
    return ours.shape == theirs.shape and lies_within(ours, theirs) and lies_within(theirs, ours)


def own_terms(grouping: Grouping, estimates: pd.DataFrame) -> pd.DataFrame:
    """R's estimates for a factor. It writes b:a for the inner factor of a/b."""
    parts = set(grouping.name.split(":"))
    return estimates[[set(re.sub("[()`]", "", name).split(":")) == parts for name in estimates["group"]]]


def spans_agree(design: Design, estimates: pd.DataFrame, folder: Path) -> bool:
    """X against R's, and the Z of each factor against that of R's terms for it."""
    agree, start, terms = same_span(design.X, read_matrix(folder / "X.mtx")), 0, {0}
    for grouping in design.groupings:
        own = own_terms(grouping, estimates)["term"].unique()
        theirs = sparse.hstack([read_matrix(folder / f"Z{term}.mtx") for term in own], format="csr")
        stop = start + len(grouping.levels) * len(grouping.columns)
        agree, start, terms = agree and same_span(design.Z[:, start:stop], theirs), stop, terms | set(own)
    return agree and terms == set(estimates["term"])


def fixed_shifts(fit: vbglmm.Fit, draws: pd.DataFrame, estimates: pd.DataFrame, folder: Path) -> pd.Series:
    """R's fixed effects less the posterior medians, in posterior SDs, with the draws moved to R's contrasts."""
    theirs, design = read_matrix(folder / "X.mtx").toarray(), fit.design
    change = np.linalg.lstsq(theirs, design.X.toarray(), rcond=None)[0]
    moved = draws[list(design.specification.fixed_names)].to_numpy() @ change.T
    fixed = estimates[estimates["kind"] == "fixed"]
    return pd.Series((fixed["value"].to_numpy() - np.median(moved, axis=0)) / moved.std(axis=0), fixed["first"])


def variance_estimates(design: Design, estimates: pd.DataFrame) -> tuple[pd.Series, set[str]]:
    """R's variance parameters under our names, and those of them whose covariance matrix R found singular."""
    scale = estimates[estimates["kind"] == "scale"]
    values, singular = dict(zip(scale["first"], scale["value"], strict=True)), set()
    for grouping in design.groupings:
        columns = iter(grouping.columns)
        terms = [term for _, term in own_terms(grouping, estimates).groupby("term")]
        for term in sorted(terms, key=lambda term: formula_position(term, grouping)):
            names = {name: next(columns) for name in term.loc[term["kind"] == "sd", "first"]}
            matrix, own = pd.DataFrame(np.eye(len(names)), list(names), list(names)), []
            for row in term.itertuples():
                pair = names[row.first] if row.kind == "sd" else f"{names[row.first]},{names[row.second]}"
                own.append(f"{row.kind}({pair}|{grouping.name})")
                values[own[-1]] = row.value
                matrix.loc[row.second, row.first] = (
                    np.nan_to_num(row.value) if row.kind == "cor" else float(row.value > 2e-3)
                )
            if np.linalg.eigvalsh(matrix.to_numpy())[0] < 2e-3:
                singular.update(own)
    return pd.Series(values, dtype=float), singular


def formula_position(term: pd.DataFrame, grouping: Grouping) -> int:
    """Where one of R's terms starts among our columns. R may list the terms of a factor in reverse."""
    letters = [re.sub(r"\[T\.|\W", "", name) for name in (term["first"].iloc[0], *grouping.columns)]
    return letters.index(letters[0], 1)


def compare(model: Model, folder: Path) -> tuple[bool, list[str]]:
    """Whether a model passes, and its cells of the table."""
    data, estimates = read_data(folder), pd.read_csv(folder / "estimates.csv", keep_default_na=False, na_values=["NA"])
    options = {key: model[key] for key in ("family", "link", "weights", "offset") if key in model}
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=vbglmm.VbglmmWarning):
        fit = vbglmm.fit(model["formula"], data, progress=False, **options)
    seconds = time.perf_counter() - start
    spans, draws = spans_agree(fit.design, estimates, folder), fit.draws(20_000)
    shifts = fixed_shifts(fit, draws, estimates, folder)
    values, singular = variance_estimates(fit.design, estimates)
    low, median, high = (draws[values.index].quantile(share) for share in (0.025, 0.5, 0.975))
    outside = values.index[~((low <= values) & (values <= high))]
    notes = [f"{name} is {shift:+.1f} SDs" for name, shift in shifts[~(shifts.abs() <= 1)].items()]
    notes += [f"{name} is {values[name]:.3g} against {median[name]:.3g}" for name in outside if name not in singular]
    passed = spans and fit.converged and (not notes or "reason" in model)
    notes = notes[:3] + [model.get("reason", "UNEXPLAINED")] * bool(notes)
    notes += ["R's fit is singular"] * bool(singular.intersection(outside))
    cells = [
        f"{fit.nobs:,}",
        "same" if spans else "DIFFER",
        "yes" if fit.converged else "NO",
        f"{shifts.abs().max():.2f}",
    ]
    return passed, [*cells, f"{len(values) - len(outside)} of {len(values)}", f"{seconds:.2f}", "; ".join(notes)]


def main() -> int:
    """Run the comparison, and return 1 if a model fails."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", help="names from models.toml; by default all")
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir()) / "vbglmm-lme4")
    arguments = parser.parse_args()
    every = tomllib.loads((HERE / "models.toml").read_text())
    models = {name: {"family": "gaussian", **every[name]} for name in arguments.models or every}
    folders, failed = run_r(models, arguments.cache), []
    print(
        "| Model | Rows | Spans | Converged | Worst fixed effect (SDs) | Variance parameters inside | Seconds | Notes |"
    )
    print("|---" * 8 + "|")
    for name, model in models.items():
        try:
            passed, cells = compare(model, folders[name])
        except Exception as error:  # one broken model must not hide the others
            passed, cells = False, [""] * 6 + [f"{type(error).__name__}: {error}"]
        failed += [name] * (not passed)
        print("| " + " | ".join(cell.replace("|", "\\|") for cell in (name, *cells)) + " |", flush=True)
    print(
        f"\n{len(models) - len(failed)} of {len(models)} models pass." + f" Failed: {', '.join(failed)}." * bool(failed)
    )
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
