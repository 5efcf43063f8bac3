"""How a model is to be fitted: the checked form of `fit`'s arguments."""

from dataclasses import dataclass
from typing import Any, Literal

from vbglmm._util.checks import check_count, check_positive
from vbglmm.errors import VbglmmError, check_choice
from vbglmm.hybrid import Schedule
from vbglmm.priors import Priors


@dataclass(frozen=True, kw_only=True)
class Structured:
    """The default method. It is what `method="structured"` stands for.

    thorough: take none of the shortcuts that large data allow. It is several times slower there, and is meant as a
    check.
    """

    thorough: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.thorough, bool):
            raise VbglmmError(f"thorough must be True or False, not {self.thorough!r}.")


@dataclass(frozen=True, kw_only=True)
class MeanField:
    """The paper's factorisation, with its expectations by quadrature. It is what `method="meanfield"` stands for.

    tolerance: stop when another step would raise the bound by less than this many nats.
    rounds: the most values of Q to try.
    scale: the known `sigma`, `alpha` or `kappa`, for a family that has one.
    """

    tolerance: float = 1e-7
    rounds: int = 200
    scale: float | None = None

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance)
        check_count("rounds", self.rounds)
        if self.scale is not None:
            check_positive("scale", self.scale)


@dataclass(frozen=True, kw_only=True)
class Stochastic(Schedule):
    """The paper's Algorithm 2. It is what `method="stochastic"` stands for.

    It has the fields of `hybrid.Schedule`: iterations, step, averaged, tolerance, window and rounds. `scale` is the
    known `sigma`, `alpha` or `kappa`, for a family that has one.
    """

    scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None:
            check_positive("scale", self.scale)


Method = Structured | MeanField | Stochastic
METHODS: dict[str, type[Method]] = {"structured": Structured, "meanfield": MeanField, "stochastic": Stochastic}


@dataclass(frozen=True)
class Options:
    """`solver` is as the user gave it, so "auto" is resolved wherever a refit runs."""

    priors: Priors
    method: Method
    solver: str
    pieces: int | Literal["auto"] | None
    seed: int

    @classmethod
    def checked(cls, priors: Any, method: Any, solver: str, pieces: Any, seed: Any) -> "Options":
        """Options from a user's arguments."""
        from vbglmm.linalg.solvers import choose_solver  # brings in Numba, which `import vbglmm` should not wait for

        if not (isinstance(solver, str) and solver == "auto"):
            choose_solver(solver)
        if not isinstance(method, Method):
            check_choice("method", method, METHODS)
            method = METHODS[method]()
        if priors is None:
            priors = Priors() if isinstance(method, Structured) else Priors.wishart()
        elif not isinstance(priors, Priors):
            priors = Priors(priors)
        if pieces is not None and not (isinstance(pieces, str) and pieces == "auto"):
            pieces = check_count('pieces, unless it is "auto",', pieces)
        return cls(priors, method, solver, pieces, check_count("seed", seed, 0))
