"""A digest of everything that goes into a kernel's machine code.

Numba freezes into a kernel the subroutines that it calls and the constants that they read, from whatever module. So the
digest follows the same names that the compiler will. An edit that no kernel can see costs no compilation. What cannot
be followed by name is Numba's extensions, which all live in this folder, so its files are read whole.
"""

import enum
import hashlib
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher

# Read at import, since an upgrade may replace the files under a running process.
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
_EXTENSIONS = hashlib.sha256(b"".join(_SOURCES)).hexdigest()

# Numbers the modules and compiled functions that have been described, so that each is described once.
_Seen = dict[object, int]


def fingerprint(*values: object) -> str:
    """The digest of some kernels, Numba types and constants. It is the same in every process."""
    return hashlib.sha256("\n".join(_describe(values, (), {})).encode()).hexdigest()


def code_fingerprint(kernel: object) -> str:
    """The digest of a kernel with the extensions that compile it."""
    return fingerprint(_EXTENSIONS, kernel)


def _describe(value: object, names: tuple[str, ...], seen: _Seen) -> Iterator[str]:
    """Lines of text that change whenever a value does. `names` are the attributes that may be read from a module."""
    if isinstance(value, ModuleType):
        is_new = (value, names) not in seen
        yield f"#{seen.setdefault((value, names), len(seen))}"
        if is_new:
            yield value.__name__
            yield from _describe({name: vars(value)[name] for name in names if name in vars(value)}, names, seen)
    elif isinstance(value, Dispatcher):
        is_new = value not in seen
        yield f"#{seen.setdefault(value, len(seen))}"
        if is_new:
            yield from _describe((value.targetoptions, value.locals), (), seen)
            yield from _describe_function(value.py_func, seen)
    elif isinstance(value, tuple | list):
        yield f"{type(value).__name__} {getattr(value, '_fields', len(value))}"
        for item in value:
            yield from _describe(item, names, seen)
    elif isinstance(value, dict):
        yield from _describe(sorted(value.items()), names, seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, CodeType):
        yield from _describe((value.co_code, value.co_names, value.co_varnames, value.co_consts), (), seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, types.BaseTuple):  # its own name leaves out the order of a named tuple's fields
        yield from _describe((value.name, getattr(value, "fields", ()), getattr(value, "types", ())), (), seen)
    elif isinstance(value, enum.EnumMeta):
        yield repr(dict(value.__members__))
    elif hasattr(value, "__qualname__"):  # a class, or a function that Numba or an extension implements
        yield f"{getattr(value, '__module__', '')}.{value.__qualname__} {getattr(value, '_fields', '')}"
    else:
        yield repr(value)


def _describe_function(function: FunctionType, seen: _Seen) -> Iterator[str]:
    """Lines of text for a function's code and defaults, and for the globals and enclosed values that it reads."""
    names = tuple(_names(function.__code__))
    read = {name: function.__globals__[name] for name in names if name in function.__globals__}
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _describe((function, function.__code__, function.__defaults__, read, enclosed), names, seen)


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code mentions, its inner functions included."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
