"""Bayesian generalized linear mixed models by variational inference, with lme4's formulas."""

from vbglmm import datasets, hybrid, plots, priors
from vbglmm.errors import ConvergenceWarning, DataError, FormulaError, VbglmmError, VbglmmWarning
from vbglmm.fitting import fit
from vbglmm.formula import pedigree
from vbglmm.options import NUTS, MeanField, Stochastic, Structured
from vbglmm.priors import Priors
from vbglmm.results.comparison import compare
from vbglmm.results.fit import Fit, load
from vbglmm.results.intervals import summarize
from vbglmm.results.manuscript import table
from vbglmm.results.pooling import pool
from vbglmm.sampling import mcmc
from vbglmm.simulating import simulate

__version__ = "0.3.0"

__all__ = [
    "NUTS",
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "FormulaError",
    "MeanField",
    "Priors",
    "Stochastic",
    "Structured",
    "VbglmmError",
    "VbglmmWarning",
    "compare",
    "datasets",
    "fit",
    "hybrid",
    "load",
    "mcmc",
    "pedigree",
    "plots",
    "pool",
    "priors",
    "simulate",
    "summarize",
    "table",
]
