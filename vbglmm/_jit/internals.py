"""Which of Numba's internals, the parts outside its documented interface, can be used here.

Each use of one is a shortcut that has a slower way round. This module chooses between the two before anything imports
the internal. A Numba later than the newest that was tested gets no shortcut, since an internal that has kept its name
may have changed its meaning. Calling a kernel by its address alone has no way round, and `address_of` may raise.

Before the limit on Numba in pyproject.toml is raised, run the tests under the new version with `NEWEST_TESTED` raised
too. `tests/_jit/test_internals.py` fails if a shortcut has been lost.
"""

import pkgutil

import numba

NEWEST_TESTED = (0, 68)
ADVICE = (
    f"Numba {numba.__version__} is not one that vbglmm was tested with. "
    f'Run: pip install "numba=={NEWEST_TESTED[0]}.{NEWEST_TESTED[1]}.*"'
)


def _are_usable(*names: str) -> bool:
    """Whether this Numba was tested and has all of these internals, each written as "module:attribute"."""
    if numba.version_info.short > NEWEST_TESTED:
        return False
    try:
        for name in names:
            pkgutil.resolve_name(f"numba.{name}")
    except (ImportError, AttributeError):
        return False
    return True


def accepts_option(name: str) -> bool:
    """Whether `numba.njit` takes this undocumented option. We use such options only to leave out code."""
    return _are_usable(f"core.cpu:CPUTargetOptions.{name}")


def user_cache_folder() -> str | None:
    """The folder in which Numba keeps a user's compiled code, if it will tell."""
    if not _are_usable("misc.appdirs:AppDirs.user_cache_dir"):
        return None
    from numba.misc.appdirs import AppDirs

    return str(AppDirs("numba", appauthor=False).user_cache_dir)


# Otherwise each process compiles its own kernels. Numba's own cache is no substitute, as it serves stale code.
CAN_STORE_KERNELS = _are_usable(
    "core.codegen:JITCPUCodegen.magic_tuple",
    "core.codegen:CodeLibrary.has_dynamic_globals",
    "core.compiler:CompileResult._rebuild",
    "core.compiler:CompileResult._reduce",
    "core.serialize:dumps",
    "core.sigutils:normalize_signature",
)

# Otherwise a subroutine is compiled again for each constant that it is called with.
CAN_IGNORE_LITERALS = _are_usable("core.dispatcher:Dispatcher.get_call_template")

# Otherwise records are passed by value. A reference holds no count of its arrays, so counts must be switched off.
CAN_PASS_REFERENCES = _are_usable("core.typing.templates:AttributeTemplate") and accepts_option("_nrt")
