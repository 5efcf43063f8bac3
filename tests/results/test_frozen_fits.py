"""Files that earlier releases wrote, with the answers that they gave then. See tools/freeze_fits.py."""

import json
from pathlib import Path

import numpy as np
import pytest

import vbglmm

FILES = sorted((Path(__file__).parent / "files").glob("version_*/*.vbglmm"))


def assert_gives_its_answers(fit, recorded):
    assert {name: getattr(fit, name) for name in recorded["described"]} == recorded["described"]
    assert list(fit.draws(1)) == recorded["names"]
    calls = {
        "fixef": fit.fixef,
        "varcorr": fit.varcorr,
        "vcov": fit.vcov,
        "ranef": lambda: fit.ranef().iloc[::5, 3:],
        "link": lambda: fit.predict(recorded["new"], kind="link"),
        "mean": lambda: fit.predict(recorded["new"]),
        "fitted": lambda: fit.fitted().iloc[::10],
    }
    for name, expected in recorded["tables"].items():
        found = calls[name]().to_numpy(float)
        np.testing.assert_allclose(found, np.reshape(expected, found.shape), rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.filterwarnings("ignore::vbglmm.VbglmmWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_frozen_fit_gives_its_old_answers_and_saves_again(path, tmp_path):
    fit, recorded = vbglmm.load(path), json.loads(path.with_suffix(".json").read_text())
    assert_gives_its_answers(fit, recorded)
    fit.save(tmp_path / "again")
    assert_gives_its_answers(vbglmm.load(tmp_path / "again"), recorded)
