"""Posteriors against long NUTS runs. Set VBGLMM_SKIN to the skin trial's CSV file to include its three cases."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vbglmm

FOLDER = Path(__file__).parent / "reference"
NEEDS_SKIN = pytest.mark.skipif("VBGLMM_SKIN" not in os.environ, reason="VBGLMM_SKIN does not name the trial's data")
NAMES = sorted(path.relative_to(FOLDER).with_suffix("").as_posix() for path in FOLDER.rglob("*.json"))
CASES = [pytest.param(name, marks=NEEDS_SKIN if name.startswith("skin") else ()) for name in NAMES]


def read(name):
    if name == "skin.csv":
        return pd.read_csv(os.environ["VBGLMM_SKIN"])
    return (
        pd.read_csv(FOLDER / "data" / name)
        if (FOLDER / "data" / name).exists()
        else vbglmm.datasets.load(Path(name).stem)
    )


def arguments_of(case):
    """What `fit` needs for a reference's model and priors, beside the formula, data and family."""
    priors = vbglmm.Priors() if case["priors"] == "default" else getattr(vbglmm.Priors, case["priors"])()
    if named := case.get("named"):
        priors = vbglmm.Priors({name: getattr(vbglmm.priors, kind)(*values) for name, (kind, *values) in named.items()})
    arguments = {"link": case.get("link"), "priors": priors, **case.get("arguments", {})}
    if matrices := case.get("matrices"):
        arguments["context"] = {key: pd.read_csv(FOLDER / "data" / file, index_col=0) for key, file in matrices.items()}
    if tables := case.get("tables"):
        arguments["context"] = {key: read(file) for key, file in tables.items()}
    return arguments


@pytest.mark.filterwarnings("ignore:Every outcome", "ignore:The prior conflicts", "ignore:.*look like degrees")
@pytest.mark.parametrize("name", CASES)
def test_posterior_matches_nuts(name, solver):
    has_several = name.startswith("predictors/")
    if has_several and solver != "blocks" and name != "predictors/gcse":
        pytest.skip("Only Gaussian responses use a solver.")
    case = json.loads((FOLDER / f"{name}.json").read_text())
    fit = vbglmm.fit(case["formula"], read(case["data"]), case["family"], solver=solver, **arguments_of(case))
    assert fit.converged
    assert has_several or fit.diagnostics["solver"] == solver

    theirs = pd.DataFrame(case["parameters"])
    draws = fit.draws(40_000, seed=1)
    assert set(theirs) <= set(draws)
    assert set(draws) - set(theirs) <= set(fit.fixef().index)  # a reference may keep only some of many coefficients
    # Draws are as good as independent: any 400 in a row hold about 200 below the median, with a variance of 100.
    below = (draws < draws.median()).to_numpy().reshape(100, 400, -1).sum(axis=1)
    assert below.var(axis=0).max() < 180
    tables = pd.concat([fit.fixef(), fit.varcorr()])
    inside = draws[tables.index].ge(tables["lower"]) & draws[tables.index].le(tables["upper"])
    np.testing.assert_allclose(inside.mean(), 0.95, atol=0.01)
    labels = ["q2.5", "q16", "q50", "q84", "q97.5"]
    ours = draws[theirs.columns].quantile([0.025, 0.16, 0.5, 0.84, 0.975]).set_axis(labels)
    errors, width = ours - theirs.loc[labels], theirs.loc["q84"] - theirs.loc["q16"]
    centre = (errors.loc["q50"] / (width / 2)).abs().max()
    spread = ((errors.loc["q84"] - errors.loc["q16"]) / width).abs().max()
    tail = max((errors.loc[end] / (theirs.loc[end] - theirs.loc["q50"])).abs().max() for end in ("q2.5", "q97.5"))
    print(f"\n{name}: median {centre:.2f}, width {spread:.2f}, tails {tail:.2f}")
    assert centre < 0.15
    assert spread < 0.12
    assert tail < 0.2

    if "rows" not in case and "effects" not in case:
        return
    if "rows" in case:  # a row's predictor stands for effects that are at a distant zero, or in a series or a curve
        expected = pd.DataFrame(case["rows"])
        found = fit.predict(kind="link").iloc[expected["row"]]
    else:
        keys, expected = ["group", "level", "term"], pd.DataFrame(case["effects"])
        found = expected[keys].merge(fit.ranef().astype(dict.fromkeys(keys, str)), how="left", on=keys)
    np.testing.assert_array_less(np.abs(found["mean"].to_numpy() - expected["mean"]) / expected["sd"], 0.2)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.2)
