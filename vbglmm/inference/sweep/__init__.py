"""One pass over the rows: the expected log-likelihood under a distribution of α, with its gradient and curvature."""

from vbglmm.inference.sweep.records import Mode
from vbglmm.inference.sweep.sweeper import Sites, Sweep, Sweeper

__all__ = ["Mode", "Sites", "Sweep", "Sweeper"]
