"""Refits leave the process as they found it, and need no more than a saved fit does."""

import sys
import threading
import warnings

import pytest

import vbglmm
from vbglmm._jit.threads import parallel_map
from vbglmm.errors import collected_warnings, warn
from vbglmm.linalg.direct import cholmod

ARGUMENTS = "Reaction ~ Days + (1 | Subject)", vbglmm.datasets.load("sleepstudy")


def test_collecting_reaches_our_own_threads_and_no_other():
    with pytest.warns(vbglmm.VbglmmWarning, match="elsewhere") as given, collected_warnings() as caught:
        parallel_map(warn, [f"inside {number}" for number in range(50)])
        other = threading.Thread(target=warn, args=["elsewhere"])
        other.start()
        other.join()
    assert (len(caught), len(given)) == (50, 1)


def test_a_refit_runs_under_the_users_filters(monkeypatch):
    fit, seen = vbglmm.fit(*ARGUMENTS), []

    def watched(*arguments):
        seen.append(list(warnings.filters))
        return vbglmm.driver.run.infer(*arguments)

    monkeypatch.setattr("vbglmm.crossval.scores.infer", watched)
    fit.lpds(2, refit=True)
    assert seen == [warnings.filters] * 2


def test_a_fit_saved_with_cholmod_refits_without_it(tmp_path, monkeypatch):
    pytest.importorskip("sksparse.cholmod")
    fit = vbglmm.fit(*ARGUMENTS, solver="cholmod")
    fit.save(tmp_path / "fit")
    expected = fit.lpds(2, refit=True).total
    monkeypatch.setitem(sys.modules, "sksparse", None)
    monkeypatch.setattr(cholmod, "obstacle", cholmod.obstacle.__wrapped__)  # it remembers
    loaded = vbglmm.load(tmp_path / "fit")
    assert loaded.lpds(2, refit=True).total == pytest.approx(expected, abs=0.01)
    assert loaded.across_pieces([1, 2])["shift"].abs().max() < 0.1
    with pytest.raises(vbglmm.VbglmmError, match="CHOLMOD is not available"):
        vbglmm.fit(*ARGUMENTS, solver="cholmod")
