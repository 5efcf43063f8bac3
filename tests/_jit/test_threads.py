import os
import subprocess
import sys

import pytest

_COMPARISON = """
import sys
from vbglmm._jit.threads import thread_count
count = thread_count()
assert "numba" not in sys.modules
import numba
assert count == numba.config.NUMBA_NUM_THREADS, count
"""


@pytest.mark.parametrize("setting", [{}, {"NUMBA_NUM_THREADS": "3"}])
def test_the_count_of_threads_is_numbas_without_loading_it(setting):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_NUM_THREADS"}
    subprocess.run([sys.executable, "-c", _COMPARISON], env=environment | setting, check=True)
