"""Classic mixed-model data sets, and the simulators of Nott, Tran, Kuk and Kohn."""

from vbglmm.datasets.classic import catalogue, load
from vbglmm.datasets.simulators import simulate_logistic, simulate_poisson

__all__ = ["catalogue", "load", "simulate_logistic", "simulate_poisson"]
