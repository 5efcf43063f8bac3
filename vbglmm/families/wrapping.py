"""The arguments of `fit` that turn a family into another."""

from collections.abc import Collection

from vbglmm.errors import VbglmmError
from vbglmm.families.base import Family


def with_arguments(family: Family, arguments: Collection[str]) -> Family:
    """The family as it is with the arguments of these names, which become its `arguments`."""
    from vbglmm.families.known_errors import KnownErrors  # brings in Numba, which `import vbglmm` should not wait for

    if "se" not in arguments:
        return family
    if not family.is_quadratic:
        raise VbglmmError(f"se= needs the gaussian family, and this one is {family.name}.")
    return KnownErrors(family.link)
