"""On worker processes that listen on 127.0.0.1 alone."""

import os
import signal
import time
from contextlib import contextmanager

import pandas as pd
import pytest

import vbglmm
from vbglmm.pieces.objective import PiecesObjective

distributed = pytest.importorskip("distributed")

FORMULA = "binary ~ x + arm + (1 | id)"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path_factory.mktemp("workers"),
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.fixture(scope="module")
def whole(awkward):
    return vbglmm.fit(FORMULA, awkward[0], "binomial")


@contextmanager
def after_the_first_round(action):
    run = PiecesObjective._round

    def interfered(objective, *arguments):
        if objective.rounds == 1:
            action()
        return run(objective, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PiecesObjective, "_round", interfered)
        yield


def assert_nothing_is_held(cluster):
    deadline = time.monotonic() + 30.0
    while cluster.scheduler.tasks and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not cluster.scheduler.tasks


def test_a_dask_frame_gives_the_unsplit_answer(cluster, client, awkward, whole, assert_same):
    fit = vbglmm.fit(FORMULA, awkward[1], "binomial", client=client, pieces=4)
    assert_same(fit, whole)
    assert fit.diagnostics["rounds"] <= 10
    assert fit.lpds().total == pytest.approx(whole.lpds().total, abs=0.1)
    assert_nothing_is_held(cluster)
    client.close()
    assert_same(fit.ranef(), whole.ranef())
    assert_same(fit.predict().compute(), whole.predict())


@pytest.mark.parametrize("method", ["structured", "meanfield"])
def test_a_pandas_frame_gives_what_it_does_on_threads(cluster, client, awkward, method):
    fits = [
        vbglmm.fit("count ~ x + (1 | id)", awkward[0], "poisson", pieces=3, method=method, client=where)
        for where in (client, None)
    ]
    pd.testing.assert_frame_equal(fits[0].ranef(), fits[1].ranef())
    assert_nothing_is_held(cluster)


def test_many_effects_stay_on_the_workers(cluster, client, awkward, whole, assert_same, monkeypatch):
    monkeypatch.setattr("vbglmm.cluster.fit.GATHERED_EFFECTS", 0)
    with client.as_current():
        fit = vbglmm.fit(FORMULA, awkward[1], "binomial", pieces=3, client=client)
        with pytest.raises(vbglmm.DataError, match="no column"):
            fit.predict(awkward[1].drop(columns="x"))
        assert_same(fit.ranef(), whole.ranef())
        assert_same(client.compute(fit.predict()).result(), whole.predict())
    client.close()
    assert_same(fit, whole)
    with pytest.raises(vbglmm.VbglmmError, match="client that held them is closed"):
        fit.ranef()


def test_a_merged_frame_is_read_again_and_a_workers_warning_comes_here(client, awkward, whole):
    keyed = awkward[1].map_partitions(lambda rows: rows.assign(row=rows.index))
    with client.as_current():
        merged = keyed.drop(columns="x").merge(keyed[["row", "x"]], on="row", broadcast=False, shuffle_method="p2p")
        fit = vbglmm.fit(FORMULA, merged, "binomial", client=client, pieces=2)
        assert fit.lpds().total == pytest.approx(whole.lpds().total, abs=0.1)
        with pytest.warns(vbglmm.VbglmmWarning, match="nearly a known one"):
            fit.predict(awkward[1].map_partitions(lambda rows: rows.assign(id="007")))


def test_a_restart_or_a_closed_client_is_named(client, awkward, monkeypatch):
    monkeypatch.setattr("vbglmm.cluster.fit.GATHERED_EFFECTS", 0)
    fit = vbglmm.fit(FORMULA, client.persist(awkward[1]), "binomial", pieces=2, client=client)
    with pytest.raises(vbglmm.VbglmmError, match="restarted"), after_the_first_round(client.restart):
        vbglmm.fit(FORMULA, awkward[1], "binomial", pieces=2, client=client)
    for call in (fit.ranef, fit.predict, fit.lpds):
        with pytest.raises(vbglmm.VbglmmError, match="restarted"):
            call()
    client.close()
    with pytest.raises(vbglmm.VbglmmError, match="client is closed"):
        fit.lpds()


def test_a_failed_or_interrupted_fit_leaves_nothing(cluster, client, awkward):
    def interrupt():
        assert cluster.scheduler.tasks
        raise KeyboardInterrupt

    with pytest.raises(vbglmm.DataError) as failure:
        vbglmm.fit("real ~ x + (1 | id)", awkward[1], "poisson", client=client)
    with pytest.raises(KeyboardInterrupt) as interruption, after_the_first_round(interrupt):
        vbglmm.fit(FORMULA, awkward[1], "binomial", client=client, pieces=3)
    assert failure.tb and interruption.tb  # these still refer to the fits' variables, as they do in a notebook
    assert_nothing_is_held(cluster)


def test_a_worker_killed_in_the_middle_changes_nothing(client, awkward, whole, assert_same):
    killed = []

    def kill():
        held = client.has_what()
        busiest = max(held, key=lambda address: sum("lay_out" in key for key in held[address]))
        killed.append(client.run(os.getpid, workers=[busiest])[busiest])
        os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))

    undisturbed = vbglmm.fit(FORMULA, awkward[1], "binomial", client=client, pieces=4)
    with after_the_first_round(kill):
        fit = vbglmm.fit(FORMULA, awkward[1], "binomial", client=client, pieces=4)
    assert len(killed) == 1
    assert_same(fit, whole)
    pd.testing.assert_frame_equal(fit.ranef(), undisturbed.ranef(), check_exact=True)
