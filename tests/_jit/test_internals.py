"""The ways round Numba's internals, taken in processes whose Numba is made to look like a later one."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

import vbglmm
from vbglmm._jit import addresses, internals
from vbglmm.families import kernels

ROOT = Path(vbglmm.__file__).parent.parent
SHORTCUTS = {name for name in vars(internals) if name.startswith("CAN_")}
LATER_VERSION = """
import numba
numba.version_info = numba.version_info._replace(short=(9, 0))
"""
# Numba's modules import one another on first use, so it compiles something before it loses the names that they import.
REMOVE_THE_ARGUMENTS = """
import importlib, sys, numba
numba.njit(lambda: 0)()
for name in sys.argv[1:]:
    module, attribute = name.split(":")
    delattr(importlib.import_module(f"numba.{module}"), attribute)
"""
PRINT_LOST_SHORTCUTS = """
import json
from vbglmm._jit import internals
print(json.dumps([name for name, value in vars(internals).items() if name.startswith("CAN_") and not value]))
"""
FIT = """
import vbglmm
fit = vbglmm.fit("cbind(incidence, size - incidence) ~ period + (1 | herd)", vbglmm.datasets.load("cbpp"), "binomial")
numbers = [fit.elbo, *fit.fixef()["mean"], *fit.varcorr()["mean"]]
"""
PRINT_A_SUM = """
from vbglmm._jit.compiling import kernel
print(kernel(lambda first, second: first + second)(2, 3))
"""


def run(script, cache, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def test_the_installed_numba_allows_every_shortcut():
    assert [name for name in SHORTCUTS if not getattr(internals, name)] == []
    assert all(map(internals.accepts_option, ["_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"]))
    assert internals.user_cache_folder()


def test_pip_installs_no_numba_that_is_untested():
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (numba,) = (line for line in requirements if line.startswith("numba"))
    major, minor = internals.NEWEST_TESTED
    assert numba.endswith(f",<{major}.{minor + 1}")


@pytest.mark.parametrize(
    ("removed", "lost"),
    [
        ("core.serialize:dumps", "CAN_STORE_KERNELS"),
        ("core.typing.templates:AttributeTemplate", "CAN_PASS_REFERENCES"),
    ],
)
def test_a_missing_internal_costs_only_its_own_shortcut(removed, lost, tmp_path):
    imports = "import vbglmm._jit.references, vbglmm._jit.addresses"
    done = run(REMOVE_THE_ARGUMENTS + imports + PRINT_LOST_SHORTCUTS + PRINT_A_SUM, tmp_path, removed)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == [json.dumps([lost]), "5"]
    assert bool(list(tmp_path.rglob("*.nbc"))) == (lost != "CAN_STORE_KERNELS")


def test_a_later_numba_without_the_internals_gives_the_same_fit(tmp_path):
    removed = [
        "core.caching:NullCache",
        "core.codegen:CodeLibrary",
        "core.typing.templates:AttributeTemplate",
        "misc.appdirs:AppDirs",
    ]
    script = REMOVE_THE_ARGUMENTS + LATER_VERSION + FIT + PRINT_LOST_SHORTCUTS + "print(json.dumps(numbers))"
    done = run(script, tmp_path, *removed)
    assert done.returncode == 0, done.stderr
    lost, numbers = map(json.loads, done.stdout.splitlines())
    assert set(lost) == SHORTCUTS
    assert "as every run will" in done.stderr
    assert not list(tmp_path.rglob("*.nbc"))

    here = {}
    exec(FIT, here)
    assert numbers == pytest.approx(here["numbers"], rel=1e-6)


def test_precompiling_under_a_later_numba_is_refused(tmp_path):
    done = run(LATER_VERSION + "from vbglmm.precompile import main; main()", tmp_path)
    assert done.returncode == 1
    assert "The kernels cannot be stored" in done.stderr
    assert "pip install" in done.stderr


def test_a_numba_that_gives_no_address_is_named(monkeypatch):
    without_overloads = SimpleNamespace(compile=lambda signature: None)
    monkeypatch.setattr(addresses, "_compiled", {})
    monkeypatch.setattr(addresses, "kernel", lambda function, **options: without_overloads)
    with pytest.raises(vbglmm.VbglmmError, match=r"Numba .* tested with.*pip install"):
        addresses.address_of(kernels.logistic)
