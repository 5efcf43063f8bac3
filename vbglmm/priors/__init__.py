"""Priors: `Priors` chooses them, and the other names are the distributions to choose from."""

from vbglmm.priors.choice import Priors
from vbglmm.priors.distributions import LKJ, Fixed, Gamma, HalfNormal, HalfT, LogNormal, Normal, Student

__all__ = ["LKJ", "Fixed", "Gamma", "HalfNormal", "HalfT", "LogNormal", "Normal", "Priors", "Student"]
