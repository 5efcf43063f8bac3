import pytest

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def scratch(tmp_path):
    """The folder in which the default scheduler's fits keep their pieces."""
    (folder := tmp_path / "scratch").mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


@pytest.fixture(scope="session")
def awkward(make_panel):
    """A table, and its partitions: groups are scattered, two partitions are empty, and a level is in one only."""
    data = make_panel(600)
    data.loc[3000:3040, "arm"] = "c"
    data.loc[[5, 2500], "x"] = float("nan")
    parts = [data.iloc[start:stop] for start, stop in [(0, 0), (0, 900), (900, 2800), (2800, 2800), (2800, 3600)]]
    return data, dd.from_map(lambda number: parts[number], range(len(parts)), meta=parts[0])


@pytest.fixture(params=["gathered", "left in pieces"])
def effects_kept(request, monkeypatch):
    """Both homes of a fit's random effects. Large fits take the second."""
    if request.param != "gathered":
        monkeypatch.setattr("vbglmm.cluster.fit.GATHERED_EFFECTS", 0)
    return request.param
