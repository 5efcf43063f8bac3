"""The settings of the two methods that use the paper's factorisation, q(β, b) q(Q)."""

from dataclasses import dataclass

from vbglmm._util.checks import check_count, check_positive
from vbglmm.hybrid import Schedule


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
