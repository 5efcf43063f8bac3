import datetime
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vbglmm

FILES = Path(__file__).parent / "files"


def assert_same(one, two, new):
    assert str(one.summary(priors=True)) == str(two.summary(priors=True))
    assert one._options == two._options and one.diagnostics == two.diagnostics
    for call in (lambda fit: fit.draws(20), lambda fit: fit.ranef(), lambda fit: fit.predict(new, kind="response")):
        pd.testing.assert_frame_equal(call(one), call(two), check_exact=True)


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as zipped:
        members = {each: zipped.read(each) for each in zipped.namelist()}
    with zipfile.ZipFile(path, "w") as zipped:
        for each, content in (members | {name: change(members[name])}).items():
            zipped.writestr(each, content)


def npy(values):
    stream = io.BytesIO()
    np.save(stream, values)
    return stream.getvalue()


@pytest.fixture
def saved(classic, tmp_path):
    classic("dyestuff")[0].save(tmp_path / "fit.vbglmm")
    return tmp_path / "fit.vbglmm"


@pytest.mark.parametrize("name", ["dyestuff", "cbpp", "epilepsy", "negativebinomial", "warped"])
def test_a_round_trip_changes_nothing(classic, simulated, warped, tmp_path, name):
    fit, data = warped if name == "warped" else simulated(name) if name == "negativebinomial" else classic(name)
    fit.save(tmp_path / "fit")
    for restored in (vbglmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_same(fit, restored, data.head())
        assert restored.residuals().equals(fit.residuals())
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


@pytest.mark.parametrize(
    "options",
    [
        {"method": vbglmm.MeanField(rounds=99), "pieces": 2, "seed": 4},
        {"method": "stochastic"},
        {"priors": {"time": vbglmm.priors.Normal(0, 0.1), "sd(Intercept|id)": vbglmm.priors.LogNormal(0, 1)}},
    ],
)
def test_methods_and_priors_are_kept(classic, tmp_path, options):
    data = classic("epilepsy")[1]
    fit = vbglmm.fit("seizures ~ time + (1 | id)", data, family="poisson", **options)
    fit.save(tmp_path / "fit")
    assert_same(fit, vbglmm.load(tmp_path / "fit"), data.head())


DAYS = pd.date_range("2020-01-01", periods=6)
LABELS = {
    "text": pd.Series(list("abcdeé")),
    "nullable": pd.Series([1, 2, 3, 4, 5, None], dtype="Int64"),
    "ordered": pd.Series(pd.Categorical(list("abcdef"), list("zfedcba"), ordered=True)),
    "intervals": pd.Series(pd.cut(np.arange(6), 6)),
    "timestamps": pd.Series(DAYS),
    "zoned": pd.Series(DAYS.tz_localize("Europe/Zurich")),
    "dates": pd.Series([datetime.date(2020, 1, day + 1) for day in range(6)]),
    "periods": pd.Series(DAYS.to_period("D")),
    "mixed": pd.Series([1, "b", 3, "d", 5.5, None]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_columns_and_indexes_of_any_type(classic, tmp_path, kind):
    labels = LABELS[kind].repeat(5).reset_index(drop=True)
    data = classic("dyestuff")[1].assign(Batch=labels)
    data.index = pd.MultiIndex.from_arrays([labels, range(30)], names=["label", None])
    fit = vbglmm.fit("Yield ~ (1 | Batch)", data, offset=np.arange(30.0))
    fit.save(tmp_path / "fit")
    restored = vbglmm.load(tmp_path / "fit")
    np.testing.assert_array_equal(restored.predict(restored.design.source), fit.predict())
    assert [str(label) for label in restored.fitted().index.get_level_values("label")] == [
        str(label) for label in data.index.get_level_values(0)
    ]


def test_rows_can_be_left_out(classic, tmp_path):
    fit, data = classic("epilepsy")
    fit.save(tmp_path / "fit", rows=False)
    assert not [name for name in zipfile.ZipFile(tmp_path / "fit").namelist() if name.startswith("rows")]
    vbglmm.load(tmp_path / "fit").save(tmp_path / "again")
    restored = vbglmm.load(tmp_path / "again")
    assert_same(fit, restored, data.head())
    assert restored.marginal_means("treatment", data).equals(fit.marginal_means("treatment"))
    for call in (restored.predict, restored.fitted, restored.residuals, restored.simulate, restored.r2):
        with pytest.raises(vbglmm.VbglmmError, match="saved without"):
            call()


def test_functions_are_not_saved(classic, tmp_path):
    data, context = classic("sleepstudy")[1], {"double": lambda x: 2 * x}
    fit = vbglmm.fit("Reaction ~ double(Days) + (1 | Subject)", data, context=context)
    fit.save(tmp_path / "fit")
    assert vbglmm.load(tmp_path / "fit").predict().equals(fit.predict())
    with pytest.raises(vbglmm.VbglmmError, match="double"):
        vbglmm.load(tmp_path / "fit").predict(data)
    assert_same(fit, vbglmm.load(tmp_path / "fit", context=context), data.head())


@pytest.mark.parametrize("share", [0.0, 0.01, 0.5, 0.999])
def test_a_truncated_file(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(vbglmm.VbglmmError, match="truncated"):
        vbglmm.load(saved)


def test_a_changed_byte(saved):
    content = bytearray(saved.read_bytes())
    content[len(content) // 3] ^= 1
    saved.write_bytes(content)
    with pytest.raises(vbglmm.VbglmmError, match="damaged"):
        vbglmm.load(saved)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("header.json", lambda text: json.dumps(json.loads(text) | {"version": 99}), "version 99.*Upgrade"),
        ("header.json", lambda text: json.dumps(json.loads(text) | {"posterior": {}}), "damaged"),
        ("header.json", lambda text: "[]", "not a file written"),
        ("effects/factorizations.npy", lambda content: npy(np.ones((1, 2))), "damaged"),
        ("effects/indices.npy", lambda content: npy(np.load(io.BytesIO(content)) + 1), "damaged"),
        ("history.npy", lambda content: npy(np.array([{}], dtype=object)), "damaged"),
    ],
)
def test_contents_that_this_release_did_not_write(saved, name, change, message):
    rewrite(saved, name, change)
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.load(saved)


def test_a_pickle_is_not_loaded(classic, saved):
    saved.write_bytes(pickle.dumps(classic("dyestuff")[0]))
    with pytest.raises(vbglmm.VbglmmError, match="not a file written"):
        vbglmm.load(saved)


def test_a_failed_save_leaves_the_earlier_file(classic, saved, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        classic("cbpp")[0].save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_version_1_file_still_opens():
    """The file and the answers that it gave when written are frozen. Never write them again."""
    fit, recorded = vbglmm.load(FILES / "version_1.vbglmm"), json.loads((FILES / "version_1.json").read_text())
    assert fit.formula == recorded["formula"] and fit.nobs == recorded["nobs"] and fit.priors == recorded["priors"]
    tables = {
        "fixef": fit.fixef(),
        "varcorr": fit.varcorr(),
        "ranef": fit.ranef().iloc[:5, 3:],
        "predict": fit.predict(recorded["new"], kind="link"),
    }
    for name, table in tables.items():
        expected = np.array(recorded[name])
        assert (np.abs(table.to_numpy() - expected) / expected[:, 1:2]).max() < 0.1, name
    np.testing.assert_allclose(fit.predict(fit.design.data), fit.predict().loc[fit.design.data.index])
