"""The disk cache of kernels, tried on a package of three tiny modules."""

import errno
import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import vbglmm
from vbglmm._jit import caching, fingerprint, internals

SOURCES = {
    "constants": """
from typing import NamedTuple
import numpy as np
GAIN, OFFSET, TABLE, UNUSED = 2.0, 100.0, np.array([0.0, 0.5]), 7
class Pair(NamedTuple):
    left: float; right: float
""",
    "inner": """
from tiny.constants import GAIN, TABLE
from vbglmm._jit.compiling import subroutine
@subroutine
def scaled(x):
    return GAIN * x + TABLE[1]
""",
    "outer": """
from tiny import constants
from tiny.inner import scaled
from vbglmm._jit.compiling import kernel
@kernel
def total(pair):
    return scaled(pair.left) + constants.OFFSET
def answer():
    return total(constants.Pair(3.0, 4.0)), bool(total.stats.cache_hits)
""",
}
ANSWER = 106.5
COMPILED, LOADED = (ANSWER, False), (ANSWER, True)


class Tiny:
    def __init__(self, root):
        self.root = root
        (root / "tiny").mkdir()
        for name, source in SOURCES.items():
            (root / "tiny" / f"{name}.py").write_text(source)

    def run(self):
        """Import it afresh. Returns its answer, and whether the kernel came from disk."""
        try:
            return importlib.import_module("tiny.outer").answer()
        finally:
            for name in ["tiny", *(f"tiny.{name}" for name in SOURCES)]:
                sys.modules.pop(name, None)

    def start(self, **environment):
        path = os.pathsep.join([str(self.root), str(Path(vbglmm.__file__).parent.parent)])
        environment = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(self.root / "cache")} | environment
        command = [sys.executable, "-c", "from tiny.outer import answer; print(answer())"]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    def edit(self, name, old, new):
        """Change a module, and leave its size and its time as they were."""
        path = self.root / "tiny" / f"{name}.py"
        before, source = path.stat(), path.read_text()
        assert len(old) == len(new) and old in source
        path.write_text(source.replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def files(self):
        return [path for path in self.root.rglob("*") if path.suffix in (".nbi", ".nbc", ".tmp")]


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(caching, "_PACKAGE", tmp_path / "tiny")
    monkeypatch.setattr(internals, "user_cache_folder", lambda: str(tmp_path / "user"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return Tiny(tmp_path)


@pytest.mark.parametrize(
    ("module", "old", "new", "answer"),
    [
        ("outer", ") + c", ") - c", -93.5),
        ("inner", "GAIN * x", "GAIN + x", 105.5),
        ("constants", "2.0", "5.0", 115.5),
        ("constants", "100.0", "200.0", 206.5),
        ("constants", "0.5", "0.7", 106.7),
        ("constants", "left: float; right: float", "right: float; left: float", 108.5),
    ],
)
def test_an_edit_to_anything_in_a_kernel_takes_effect(tiny, module, old, new, answer):
    assert [tiny.run(), tiny.run()] == [COMPILED, LOADED]
    tiny.edit(module, old, new)
    assert [tiny.run(), tiny.run()] == [(answer, False), (answer, True)]


def test_a_changed_extension_compiles_again_and_an_unrelated_edit_does_not(tiny, monkeypatch):
    tiny.run()
    tiny.edit("constants", ", 7", ", 8")
    assert tiny.run() == LOADED
    monkeypatch.setattr(fingerprint, "_EXTENSIONS", "another release")
    assert tiny.run() == COMPILED
    assert len(tiny.files()) == 1


def test_numbas_own_files_from_an_earlier_release_are_ignored_and_removed(tiny):
    outer = tiny.root / "tiny" / "outer.py"
    outer.write_text(SOURCES["outer"].replace("@kernel", "import numba\n@numba.njit(cache=True)"))
    assert [tiny.run(), tiny.run()] == [COMPILED, LOADED]
    old = tiny.files()
    outer.write_text(SOURCES["outer"])
    tiny.edit("inner", "GAIN * x", "GAIN + x")
    assert tiny.run() == (105.5, False)
    assert old and not any(path.exists() for path in old)


def test_files_that_nothing_uses_are_removed(tiny):
    tiny.run()
    (used,) = tiny.files()
    orphan = used.with_name("renamed.nbc")
    orphan.touch()
    for path in (used, orphan):
        os.utime(path, (0, 0))
    assert tiny.run() == LOADED
    caching._remove_unused(used.parent)
    assert tiny.files() == [used]


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: b"",
        lambda stored: stored[: len(stored) // 2],
        lambda stored: stored[::-1],
        lambda stored: stored[:999] + bytes([stored[999] ^ 1]) + stored[1000:],
    ],
)
def test_a_damaged_file_is_replaced(tiny, damage):
    tiny.run()
    (path,) = tiny.files()
    path.write_bytes(damage(path.read_bytes()))
    assert [tiny.run(), tiny.run()] == [COMPILED, LOADED]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_disk_that_takes_nothing_is_still_read(tiny, monkeypatch, code):
    def refuse(path, *arguments):
        Path(path).open("ab").close()
        raise OSError(code, os.strerror(code))

    tiny.run()
    stored = tiny.files()
    monkeypatch.setattr(Path, "write_bytes", refuse)
    monkeypatch.setattr(caching.os, "utime", refuse)
    assert tiny.run() == LOADED
    (tiny.root / "tiny" / "inner.py").write_text(SOURCES["inner"].replace("*", "+"))
    assert [tiny.run(), tiny.run()] == [(105.5, False)] * 2
    assert tiny.files() == stored


def test_the_users_cache_serves_an_install_that_cannot_be_written(tiny):
    (tiny.root / "tiny" / "__pycache__").touch()  # unlike permissions, a file in the way also stops root
    assert [tiny.run(), tiny.run()] == [COMPILED, LOADED]
    assert [path.is_relative_to(tiny.root / "user") for path in tiny.files()] == [True]


def test_processes_that_compile_at_once_leave_one_good_file(tiny):
    for process in [tiny.start(), tiny.start()]:
        assert process.communicate()[0].startswith(f"({ANSWER}, ")
    assert tiny.start().communicate()[0].strip() == str(LOADED)
    assert len(tiny.files()) == 1


def test_a_disabled_compiler_is_named(tiny):
    assert "VbglmmError: NUMBA_DISABLE_JIT is set" in tiny.start(NUMBA_DISABLE_JIT="1").communicate()[1]


def test_no_kernel_of_ours_has_an_address_in_its_fingerprint():
    """It would differ in every process, so the kernel would never be loaded."""
    names = [
        module.name for module in pkgutil.walk_packages(vbglmm.__path__, "vbglmm.") if "cluster" not in module.name
    ]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    kernels = [value for value in values if isinstance(value, numba.core.dispatcher.Dispatcher)]
    assert len(kernels) > 20
    assert [line for line in fingerprint._describe(kernels, (), {}) if " at 0x" in line] == []
