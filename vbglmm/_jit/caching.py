"""Compiled kernels on disk.

Numba's own cache watches only a kernel's own file, so it goes on serving old subroutines after an upgrade. It also
raises on a damaged or full disk, and two processes can race for its index. Here a kernel has one file for each
signature and platform, and no index. The file is replaced atomically. It begins with one checksum of both its contents
and the kernel's fingerprint, so a stale file and a damaged one are alike ignored, and then overwritten.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from vbglmm._jit import internals
from vbglmm._jit.fingerprint import code_fingerprint, fingerprint

_PACKAGE = Path(__file__).absolute().parent.parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_MAX_IDLE_SECONDS = 30 * 24 * 3600  # long enough to keep the kernels of a family that is fitted now and then
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "OPT")  # those of Numba's that change the machine code


def cache_folders() -> list[Path]:
    """Kernels are read from any of these, even if it is read-only, and written to the first that takes them."""
    name = f"vbglmm-{fingerprint(str(_PACKAGE))[:16]}"
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return [Path(chosen, name)]
    folders = [_PACKAGE / "__pycache__" / "kernels"]
    if users_own := internals.user_cache_folder():
        folders.append(Path(users_own, name))
    return folders


def writable_folder() -> Path | None:
    """Where kernels will be stored, if anywhere."""
    for folder in cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                return folder
    return None


class KernelCache:
    """What a Numba dispatcher asks before it compiles, and tells afterwards. It needs `internals.CAN_STORE_KERNELS`."""

    cache_path = None  # the dispatcher reads this for its statistics

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        from numba.core.compiler import CompileResult

        target_context.refresh()
        name = self._file_name(sig, target_context.codegen())
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if stored[:_CHECKSUM_BYTES] == self._checksum(name, payload := stored[_CHECKSUM_BYTES:]):
                    with suppress(OSError):
                        os.utime(folder / name)  # marks it as in use
                    with suppress(ImportError, AttributeError):  # it names a class that has since moved
                        return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        from numba.core.serialize import dumps

        if cres.library.has_dynamic_globals:  # it holds addresses that only this process can use
            return
        name = self._file_name(sig, cres.codegen)
        payload = dumps(cres._reduce())
        for folder in cache_folders():
            with suppress(OSError):
                _remove_unused(folder)
                _write(folder / name, self._checksum(name, payload) + payload)
                return

    def flush(self) -> None:
        """The dispatcher calls this before it recompiles. A stale file is never served, so none need go."""

    def _file_name(self, signature: Any, codegen: Any) -> str:
        from numba.core.sigutils import normalize_signature

        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        function, platform = self._kernel.py_func, (codegen.magic_tuple(), versions, settings)
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]  # tells apart one factory's kernels
        digest = fingerprint(function, enclosed, normalize_signature(signature), platform)
        return f"{function.__name__}-{digest[:24]}.nbc"

    def _checksum(self, name: str, payload: bytes) -> bytes:
        return hashlib.sha256((name + code_fingerprint(self._kernel)).encode() + payload).digest()


def _write(path: Path, contents: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        temporary.write_bytes(contents)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _remove_unused(folder: Path) -> None:
    """Delete the files of kernels that have gone, or of another Numba, and what 0.1.0 left beside its modules."""
    for path in folder.glob("*"):
        with suppress(OSError):
            if path.stat().st_mtime < time.time() - _MAX_IDLE_SECONDS:
                path.unlink()
    for path in _PACKAGE.glob("**/__pycache__/*.nb[ic]"):
        with suppress(OSError):
            path.unlink()
