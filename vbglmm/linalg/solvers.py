"""The solvers and the kinds of factorization, by name."""

from collections.abc import Callable

from vbglmm.errors import VbglmmError, check_choice, warn
from vbglmm.linalg.base import Factorization, Solver
from vbglmm.linalg.direct import cholmod
from vbglmm.linalg.direct.blocks import Blocks
from vbglmm.linalg.direct.cholesky import Cholesky
from vbglmm.linalg.indirect.iterative import IterativeFactorization
from vbglmm.linalg.pattern import Pattern

SOLVERS: dict[str, Callable[[Pattern], Solver]] = {"cholmod": cholmod.make_solver, "blocks": Blocks}
FACTORIZATIONS: dict[str, type[Factorization]] = {form.kind: form for form in (Cholesky, IterativeFactorization)}
ITERATIVE = "iterative"  # it factorises nothing, and has a conditional of its own


def choose_solver(name: str) -> str:
    """Resolve "auto" to an exact solver that works here, and check any other name."""
    check_choice("solver", name, ("auto", *SOLVERS, ITERATIVE))
    if name not in ("auto", "cholmod"):
        return name
    if (obstacle := cholmod.obstacle()) is None:
        return "cholmod"
    reason, surprising = obstacle
    if name == "cholmod":
        raise VbglmmError(
            f"CHOLMOD is not available: {reason}. Install the extra [cholmod], or scikit-sparse 0.4 or 0.5 from "
            'conda-forge, or use solver="blocks".'
        )
    if surprising:
        warn(f'Using the "blocks" solver, because {reason}.')
    return "blocks"


def quickest_solver(name: str, pattern: Pattern) -> str:
    """Resolve "auto" to the exact solver that is quickest on a pattern. Any other name stays."""
    if name != "auto":
        return name
    return "cholmod" if cholmod.is_quicker(pattern) and cholmod.obstacle() is None else "blocks"
