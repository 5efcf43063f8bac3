"""Whatever a table's index and columns hold, a saved fit opens."""

import datetime
import decimal
import enum
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz

import vbglmm
from vbglmm.results import storage

K = np.arange(48) % 6
DATA = pd.DataFrame({"y": K + np.random.default_rng(0).normal(size=48), "g": K})
TIMES = pd.date_range("2024-01-01", periods=6, freq="70D", tz="UTC")
HOURS = datetime.timedelta(hours=2)
Colour = enum.Enum("Colour", "a b c d e f")


def objects(labels):
    return pd.Index(pd.Series(list(labels), dtype=object))


EXACT = {
    "named zone": TIMES.tz_convert("Europe/Paris"),
    "dateutil zone": TIMES.tz_convert("dateutil/Europe/Paris"),
    "dateutil UTC": TIMES.tz_convert(tz.tzutc()),
    "dateutil offset": TIMES.tz_convert(tz.tzoffset(None, 19800)),
    "local zone": TIMES.tz_convert(tz.tzlocal()),
    "named offset": TIMES.tz_convert(datetime.timezone(HOURS, "CEST")),
    "offset named as a zone": TIMES.tz_convert(datetime.timezone(HOURS, "CET")),
    "zoned categories": pd.CategoricalIndex(TIMES.tz_convert(datetime.timezone(HOURS, "CEST"))),
    "arrow times": pd.Index(TIMES, dtype=pd.ArrowDtype(pa.timestamp("us", "Asia/Tokyo"))),
    "weeks": pd.period_range("2024-01-01", periods=6, freq="W"),
    "fiscal quarters": pd.period_range("2024-01-01", periods=6, freq="Q-MAR"),
    "intervals": pd.CategoricalIndex(pd.interval_range(0.5, 6.5)),
    "time intervals": pd.IntervalIndex.from_arrays(TIMES, TIMES + HOURS),
    "bytes": objects(bytes([97 + k, 255]) for k in range(6)),
    "trailing nulls": objects("a" + "\0" * k for k in range(6)),
    "durations": objects(datetime.timedelta(days=k * 10**6, hours=-1) for k in range(6)),
    "decimals": objects(decimal.Decimal(k) for k in range(6)),
    "uuids": objects(uuid.UUID(int=k) for k in range(6)),
    "tuples": objects((k, "a") for k in range(6)),
    "large integers": pd.Index([1, *(2**64 - k for k in range(1, 6))], dtype="UInt64"),
}
AS_TEXT = {"enumeration": objects(Colour), "sets": objects(frozenset([k]) for k in range(6))}


def round_trip(fit, tmp_path):
    fit.save(tmp_path / "fit.vbglmm")
    return vbglmm.load(tmp_path / "fit.vbglmm")


@pytest.mark.filterwarnings("ignore:.*differ only by")
@pytest.mark.parametrize("kind", [*EXACT, *AS_TEXT])
def test_any_labels_serve_as_a_group_and_as_the_index(kind, tmp_path):
    labels = (EXACT | AS_TEXT)[kind].take(K)
    fit = vbglmm.fit("y ~ (1 | g)", DATA.assign(g=labels).set_axis(labels))
    loaded = round_trip(fit, tmp_path)
    assert loaded.fitted().index.tolist() == (labels if kind in EXACT else labels.map(str)).tolist()
    np.testing.assert_allclose(loaded.predict(loaded.design.data), fit.predict(fit.design.data))


def test_an_index_that_cannot_be_hashed_is_kept_as_text(tmp_path):
    fit = vbglmm.fit("y ~ (1 | g)", DATA.set_axis(objects([k] for k in K.tolist())))
    assert round_trip(fit, tmp_path).fitted().index[1] == "[1]"


def test_constants_of_any_type_come_back(tmp_path):
    context = {"edges": np.array([-np.inf, 2, np.inf]), "names": ("low", "h\u00e9"), "closed": np.True_}
    fit = vbglmm.fit("y ~ cut(g, edges, names, closed)", DATA, context=context)
    pd.testing.assert_frame_equal(round_trip(fit, tmp_path).predict(DATA), fit.predict(DATA))


def test_nothing_is_written_that_would_not_load(tmp_path, monkeypatch):
    fit = vbglmm.fit("y ~ (1 | g)", DATA)
    monkeypatch.setattr(storage, "write_design", lambda archive, design: {"index": "lost"})
    with pytest.raises(vbglmm.VbglmmError, match=r"Nothing was saved.*rows=False"):
        fit.save(tmp_path / "fit.vbglmm")
    assert not list(tmp_path.iterdir())
    fit.save(tmp_path / "fit.vbglmm", rows=False)
