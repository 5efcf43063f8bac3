"""How a model is to be fitted: the checked form of `fit`'s arguments."""

from dataclasses import asdict, dataclass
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
    fallback: sample by NUTS where the variational fit cannot vouch for itself, if the rows are in memory and the cost
    is within a budget. With False the fit stays variational, and warns.
    """

    thorough: bool = False
    fallback: bool = True

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not isinstance(value, bool):
                raise VbglmmError(f"{name} must be True or False, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class NUTS:
    """Exact sampling by the no-U-turn sampler. It is what `method="nuts"` stands for.

    draws: the draws that each chain makes at least. It goes on until the chains have mixed, or are plainly stuck.
    chains: the number of chains, which run on threads.
    warmup: each chain's transitions that tune it, and are discarded.
    target_accept: the mean acceptance rate to tune the step size to. It is raised if there are divergences.
    """

    draws: int = 1000
    chains: int = 4
    warmup: int = 200
    target_accept: float = 0.85

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 4)
        check_count("chains", self.chains)
        check_count("warmup", self.warmup, 0)
        check_positive("target_accept", self.target_accept, 0.999)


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


Method = Structured | NUTS | MeanField | Stochastic
METHODS: dict[str, type[Method]] = {
    "structured": Structured,
    "nuts": NUTS,
    "meanfield": MeanField,
    "stochastic": Stochastic,
}


@dataclass(frozen=True)
class Options:
    """`solver` is as the user gave it, so "auto" is resolved wherever a refit runs."""

    priors: Priors
    method: Method
    solver: str
    pieces: int | Literal["auto"] | None
    seed: int

    @property
    def is_paper_method(self) -> bool:
        """Whether the method is one of the paper's two, which take the variances to be independent of the effects."""
        return isinstance(self.method, MeanField | Stochastic)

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
            priors = Priors.wishart() if isinstance(method, MeanField | Stochastic) else Priors()
        elif not isinstance(priors, Priors):
            priors = Priors(priors)
        if pieces is not None and not (isinstance(pieces, str) and pieces == "auto"):
            pieces = check_count('pieces, unless it is "auto",', pieces)
        if isinstance(method, NUTS) and pieces not in (None, 1):
            raise VbglmmError('method="nuts" samples the rows whole. Leave out pieces=.')
        return cls(priors, method, solver, pieces, check_count("seed", seed, 0))
