"""One pass over the rows: the expected log-likelihood under a distribution of α, with its gradient and Hessian."""

from vbglmm.inference.sweep.records import Averaging
from vbglmm.inference.sweep.sweeper import Quadratic, Sweep, Sweeper

__all__ = ["Averaging", "Quadratic", "Sweep", "Sweeper"]
