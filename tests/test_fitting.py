"""The front door: arguments, repeatability, progress, threads and start-up."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import vbglmm
from vbglmm._jit import threads
from vbglmm._util import progress

FORMULA = "seizures ~ time + (1 | id)"


def fit(**arguments):
    return vbglmm.fit(FORMULA, vbglmm.datasets.load("epilepsy"), "poisson", **arguments)


def test_the_same_call_gives_the_same_result_even_on_several_threads():
    expected = fit().draws(200)
    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = threadpool_info()
        for draws in pool.map(lambda _: fit().draws(200), range(3)):
            pd.testing.assert_frame_equal(draws, expected, check_exact=True)
        assert threadpool_info() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "structred"}, "Did you mean 'structured'"),
        ({"solver": "cholmd"}, "Did you mean 'cholmod'"),
        ({"link": "probit"}, "poisson link"),
        ({"seed": -1}, "seed"),
        ({"pieces": 2.5}, "pieces"),
        ({"progress": "yes"}, "progress"),
        ({"priors": 3}, "dict from parameter names"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        fit(**arguments)


def test_progress_shows_only_when_asked_for_or_slow_in_a_terminal(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_PATIENCE", -1.0)
    fit()
    assert "Fitting" not in capsys.readouterr().err
    fit(progress=True)
    assert "Fitting" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit()
    assert "Fitting" in capsys.readouterr().err
    fit(progress=False)
    assert "Fitting" not in capsys.readouterr().err


def test_an_interrupt_stops_the_remaining_work():
    started = []

    def work(item):
        started.append(item)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.parallel_map(work, range(1000))
    assert len(started) <= threads.thread_count()


def test_importing_leaves_the_heavy_dependencies_alone():
    code = "import sys, vbglmm; print(*{'numba', 'arviz', 'matplotlib', 'dask', 'sksparse'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


def test_common_slips_get_their_remedy():
    data = vbglmm.datasets.load("epilepsy")
    with pytest.raises(vbglmm.VbglmmError, match="Give counts as cbind"):
        vbglmm.fit("seizures ~ (1 | id)", data, 'binomial(link="probit")')
    with pytest.warns(vbglmm.VbglmmWarning, match="take its log"):
        fit = vbglmm.fit("seizures ~ offset(3 * weeks) + (1 | id)", data, "negativebinomial")
    with pytest.raises(vbglmm.DataError, match='effects="marginal"'):
        fit.predict({"weeks": [2]})
