"""Compiled kernels on disk.

Numba's own cache watches only a kernel's own file, so it goes on serving old subroutines after an upgrade. It also
raises on a damaged or full disk, and two processes can race for its index. Here a kernel has one file for each
signature and platform, and no index. The file is replaced atomically. It begins with one checksum of both its contents
and the kernel's fingerprint, so a stale file and a damaged one are alike ignored, and then overwritten.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import llvmlite
import numba
import numpy as np

from vbglmm._jit import internals
from vbglmm._jit.fingerprint import code_fingerprint, fingerprint

if TYPE_CHECKING:  # these are Numba's internals, so nothing that runs may depend on them
    from numba.core.codegen import CPUCodegen
    from numba.core.compiler import CompileResult
    from numba.core.cpu import CPUContext
    from numba.core.dispatcher import Dispatcher
    from numba.core.typing import Signature

    Arguments = Signature | tuple[numba.types.Type, ...]  # a dispatcher gives either

_PACKAGE = Path(__file__).absolute().parent.parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_MAX_IDLE_SECONDS = 30 * 24 * 3600  # long enough to keep the kernels of a family that is fitted now and then
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "OPT")  # those of Numba's that change the machine code


def cache_folders() -> list[Path]:
    """The folders for kernels. All are read, even if they are read-only, and the first that allows it is written."""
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

    def __init__(self, kernel: Dispatcher) -> None:
        self._kernel = kernel

    def load_overload(self, signature: Arguments, target_context: CPUContext) -> CompileResult | None:
        """The stored kernel for these types of argument, or None if no folder has a sound and current one."""
        from numba.core.compiler import CompileResult

        target_context.refresh()
        name = self._file_name(signature, target_context.codegen())
        for folder in cache_folders():
            if (payload := self._read(folder / name)) is not None:
                with suppress(ImportError, AttributeError, OSError):  # it may name a class that has since moved
                    return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def _read(self, path: Path) -> bytes | None:
        """A file's contents after its checksum, or None if it is missing, stale or damaged."""
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != self._checksum(path.name, payload):
            return None
        with suppress(OSError):
            os.utime(path)  # marks it as in use
        return payload

    def save_overload(self, signature: Arguments, compiled: CompileResult) -> None:
        """Store a newly compiled kernel, if any folder will take it."""
        from numba.core.serialize import dumps

        # Dynamic globals are addresses that only this process can use.
        if compiled.library.has_dynamic_globals:  # type: ignore[attr-defined]
            return
        name = self._file_name(signature, compiled.codegen)
        payload = dumps(compiled._reduce())
        for folder in cache_folders():
            with suppress(OSError):
                _remove_unused(folder)
                _write(folder / name, self._checksum(name, payload) + payload)
                return

    def flush(self) -> None:
        """The dispatcher calls this before it recompiles. A stale file is never served, so none need go."""

    def _file_name(self, signature: Arguments, codegen: CPUCodegen) -> str:
        """The name of this kernel's file for some types of argument, on this processor and with these libraries."""
        from numba.core.sigutils import normalize_signature

        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        platform = codegen.magic_tuple(), versions, settings
        function = self._kernel.py_func
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]  # tells apart one factory's kernels
        digest = fingerprint(function, enclosed, normalize_signature(signature), platform)
        return f"{function.__name__}-{digest[:24]}.nbc"

    def _checksum(self, name: str, payload: bytes) -> bytes:
        """A digest that changes with the file's contents, and with any code that goes into the kernel."""
        return hashlib.sha256((name + code_fingerprint(self._kernel)).encode() + payload).digest()


def _write(path: Path, contents: bytes) -> None:
    """Write a file atomically, so that no other process can read half of it."""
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
