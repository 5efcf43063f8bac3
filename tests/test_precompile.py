"""The command that compiles ahead. Each test has a process of its own, in which nothing is compiled yet."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import vbglmm

PACKAGE = Path(vbglmm.__file__).parent
LIST_WHAT_IS_USED = """
import gc
from numba.core.dispatcher import Dispatcher
from vbglmm import precompile
from vbglmm._jit import addresses, fingerprint
from vbglmm.families.kernels import _INLINED

precompile.main()
kernels, reached = [each for each in gc.get_objects() if issubclass(type(each), Dispatcher) and each.signatures], {}
list(fingerprint._describe([*kernels, *addresses._compiled, *_INLINED], (), reached))
for code in (each.py_func.__code__ for each in reached if isinstance(each, Dispatcher)):
    print(code.co_filename, code.co_name)
"""


def run(*arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)} | environment
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, check=False)


def compiled_functions():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            decorators = {ast.unparse(each) for each in getattr(node, "decorator_list", ())}
            if decorators & {"kernel", "bare_kernel", "subroutine", "called"}:
                yield f"{path} {node.name}"


def test_no_kernel_is_left_out():
    """If this fails, add to `run_examples` a small model that uses the kernel."""
    done, wanted = run("-c", LIST_WHAT_IS_USED), set(compiled_functions())
    assert done.returncode == 0, done.stderr
    assert len(wanted) > 50
    missed = sorted(wanted - set(done.stdout.splitlines()))
    assert not missed, "\n".join(missed)


def test_it_says_when_nothing_can_be_stored(tmp_path):
    (tmp_path / "file").touch()
    done = run("-m", "vbglmm.precompile", NUMBA_CACHE_DIR=str(tmp_path / "file"))
    assert done.returncode == 1
    assert "nowhere to store" in done.stderr
