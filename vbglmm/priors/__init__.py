"""Priors: `Priors` chooses them, and the other names are the distributions to choose from."""

from vbglmm.priors.choice import Priors
from vbglmm.priors.distributions import LKJ, Beta, Fixed, Gamma, HalfNormal, HalfT, LogNormal, Normal, Student

__all__ = ["LKJ", "Beta", "Fixed", "Gamma", "HalfNormal", "HalfT", "LogNormal", "Normal", "Priors", "Student"]
