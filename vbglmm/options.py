"""How a model is to be fitted: the checked form of `fit`'s arguments."""

from dataclasses import dataclass
from typing import Any, Literal

from vbglmm._util.checks import check_count
from vbglmm.errors import VbglmmError, check_choice
from vbglmm.inference.paper_settings import MeanField, Stochastic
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
