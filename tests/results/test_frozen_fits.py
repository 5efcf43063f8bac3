"""Files that earlier releases wrote, with the answers that they gave then. See tools/freeze_fits.py."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import vbglmm
from vbglmm.results.predict import joint

FILES = sorted((Path(__file__).parent / "files").glob("version_*/*.vbglmm"))
FROM_EFFECTS = ("ranef", "link", "mean", "fitted")


def assert_within_the_old_error(found, expected, name, allowed=0.05):
    """Up to 0.2.0, joint draws put an end of an effect's interval up to 0.32 SDs from that of NUTS.

    A prediction sums effects whose errors largely cancel. The columns are mean, sd, lower and upper, each by level.
    """
    if name == "fitted":
        np.testing.assert_allclose(found, expected, rtol=0.01, atol=0.005, err_msg=name)
    else:
        sds = np.tile(np.split(expected, 4, axis=1)[1], 4)
        np.testing.assert_allclose(found / sds, expected / sds, atol=0.32 if name == "ranef" else allowed, err_msg=name)


def assert_is_described(fit, recorded):
    np.testing.assert_equal({name: getattr(fit, name) for name in recorded["described"]}, recorded["described"])
    assert list(fit.draws(1)) == recorded["names"]


def tables(fit, recorded):
    calls = {
        "fixef": fit.fixef,
        "varcorr": fit.varcorr,
        "vcov": fit.vcov,
        "ranef": lambda: fit.ranef().iloc[::5, 3:],
        "link": lambda: fit.predict(recorded["new"], kind="link"),
        "mean": lambda: fit.predict(recorded["new"]),
        "fitted": lambda: fit.fitted().iloc[::10],
    }
    return {name: calls[name]().to_numpy(float) for name in recorded["tables"]}


def assert_gives_its_answers(fit, recorded, version):
    # Before format 3, a mean that reads the family's parameters came from 4,000 draws, and not from quadrature.
    family = fit._parameters.family
    was_drawn = version < "version_3" and (family.has_zeros or family.has_shifted_mean)
    assert_is_described(fit, recorded)
    for name, found in tables(fit, recorded).items():
        expected = np.reshape(recorded["tables"][name], found.shape)
        if name in FROM_EFFECTS and joint.uses_joint_draws(fit._posterior, fit.nobs):
            assert_within_the_old_error(found, expected, name)
        elif name in ("mean", "fitted") and was_drawn:
            assert_within_the_old_error(found, expected, name, allowed=0.2)
        else:
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.filterwarnings("ignore::vbglmm.VbglmmWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_frozen_fit_gives_its_old_answers_and_saves_again(path, tmp_path, monkeypatch):
    fit, recorded = vbglmm.load(path), json.loads(path.with_suffix(".json").read_text())
    assert_gives_its_answers(fit, recorded, path.parent.name)

    fit.save(tmp_path / "again")
    again = vbglmm.load(tmp_path / "again")
    assert_is_described(again, recorded)
    monkeypatch.setattr(joint, "_JOINT_DRAWS", 200)  # the copy must give the very same draws, so a few will do
    np.testing.assert_equal(tables(again, recorded), tables(vbglmm.load(path), recorded))


@pytest.mark.parametrize("version", ["version_1", "version_2", "version_2_released"])
def test_notes_problems_and_estimates_without_each_piece_outlive_their_format(version, tmp_path):
    problem = "The bound was still rising."
    source = Path(__file__).parent / "files" / version / "meanfield.vbglmm"
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "old", "w") as changed:
        header = json.loads(old.read("header.json"))
        header["posterior"]["problems"] = [problem]
        for name in old.namelist():
            changed.writestr(name, json.dumps(header) if name == "header.json" else old.read(name))
    stored = header["posterior"]
    assert len(stored["notes"]) == 2

    vbglmm.load(tmp_path / "old").save(tmp_path / "new")
    for name in ("old", "new"):
        fit = vbglmm.load(tmp_path / name)
        summary = "".join(str(fit.summary()).split())
        for line in [f"NOT CONVERGED: {problem}", *(f"Note: {note}" for note in stored["notes"])]:
            assert "".join(line.split()) in summary
        assert not fit.converged
        assert fit._posterior.is_factorised
        assert fit.log_evidence == stored["elbo"]
        np.testing.assert_array_equal(fit._posterior.without_piece, stored["diagnostics"]["without_piece"])
        expected = {key: value for key, value in stored["diagnostics"].items() if key != "without_piece"}
        assert fit.diagnostics == expected | {"problems": [problem], "doubts": []}
