"""The container: a zip file of `header.json` and arrays in NumPy's .npy format."""

import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vbglmm.errors import VbglmmError

VERSION = 3
_FORMAT, _HEADER = "vbglmm fit", "header.json"


class Archive:
    """Named arrays. The header refers to each by its name."""

    def __init__(self) -> None:
        self._arrays: dict[str, NDArray[Any]] = {}

    def put(self, name: str, values: NDArray[Any] | None) -> str | None:
        """Keep an array and return its name. None stays None."""
        if values is None:
            return None
        if values.dtype.hasobject:
            raise TypeError(f"{name} holds Python objects, which cannot be saved")
        self._arrays[name] = values
        return name

    def get(self, name: str | None, *shape: int | None) -> Any:
        """An array by name, checked against a shape in which None is any length."""
        if name is None:
            return None
        values = self._arrays[name]
        fits = values.ndim == len(shape) and all(
            size in (None, own) for size, own in zip(shape, values.shape, strict=True)
        )
        if shape and not fits:
            raise ValueError(f"{name} has the shape {values.shape}")
        return values

    def codes(self, name: str, least: int, limit: int, *shape: int | None) -> Any:
        """Whole numbers from `least` up to below `limit`. Kernels index with these and check no bounds."""
        values = self.get(name, *shape)
        if values.dtype.kind != "i" or (values.size and not least <= values.min() <= values.max() < limit):
            raise ValueError(f"{name} is out of range")
        return values

    def write(
        self,
        path: str | os.PathLike[str],
        header: dict[str, Any],
        restore: Callable[[dict[str, Any], "Archive"], object],
    ) -> None:
        """Write beside the target and then rename, so that a failure leaves any earlier file whole.

        `restore` is what reads the contents back. It is tried first, and nothing is written if it fails.
        """
        target = _checked(path).resolve()
        if target.is_dir() or not target.parent.is_dir():
            problem = "it is a folder" if target.is_dir() else "its folder does not exist"
            raise VbglmmError(f"Cannot save to {os.fspath(path)!r}: {problem}.")
        try:
            text = json.dumps({"format": _FORMAT, "version": VERSION, **header}, indent=1, default=_plain)
            restore(json.loads(text), self)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            advice = " If the cause is in the data's columns or index, save with rows=False." * bool(header["rows"])
            raise VbglmmError(f"Nothing was saved, since it could not have been loaded: {error!r}.{advice}") from error
        temporary = target.with_name(f".vbglmm-{secrets.token_hex(8)}.tmp")
        try:
            with temporary.open("xb") as stream:
                if target.exists():
                    temporary.chmod(target.stat().st_mode)
                with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped:
                    zipped.writestr(_HEADER, text)
                    for name, values in self._arrays.items():
                        with zipped.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, values, allow_pickle=False)
                stream.flush()
                os.fsync(stream.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> tuple[dict[str, Any], "Archive"]:
        """A file's header and arrays. The zip format's checksums catch a changed byte."""
        archive, file, shown = cls(), _checked(path), repr(os.fspath(path))
        with file.open("rb") as stream:
            foreign = VbglmmError(f"{shown} is not a file written by Fit.save().")
            if not b"PK\x03\x04".startswith(stream.read(4)):
                raise foreign
            try:
                with zipfile.ZipFile(stream) as zipped:
                    header = json.loads(zipped.read(_HEADER)) if _HEADER in zipped.namelist() else None
                    if not isinstance(header, dict) or header.get("format") != _FORMAT:
                        raise foreign
                    if header["version"] > VERSION:
                        raise VbglmmError(
                            f"{shown} has format version {header['version']}, and this release reads up to {VERSION}. "
                            "Upgrade vbglmm."
                        )
                    for name in zipped.namelist():
                        if name.endswith(".npy"):
                            content = io.BytesIO(zipped.read(name))
                            archive.put(
                                name.removesuffix(".npy"), np.lib.format.read_array(content, allow_pickle=False)
                            )
            except VbglmmError:
                raise
            except (
                zipfile.BadZipFile,
                zlib.error,
                EOFError,
                OSError,
                RuntimeError,
                KeyError,
                TypeError,
                ValueError,
            ) as error:
                raise VbglmmError(f"{shown} is truncated or damaged ({error}).") from error
        return header, archive


def _checked(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise VbglmmError(f"Expected the path of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be saved.")
