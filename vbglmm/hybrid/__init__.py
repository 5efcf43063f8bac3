"""Hybrid variational Bayes for any model: Gaussian blocks from gradients and Hessians, beside conjugate updates."""

from vbglmm.hybrid.algorithm import Schedule
from vbglmm.hybrid.factors import Gaussian, Wishart, recombine
from vbglmm.hybrid.interface import Result, fit, fixed_form

__all__ = ["Gaussian", "Result", "Schedule", "Wishart", "fit", "fixed_form", "recombine"]
