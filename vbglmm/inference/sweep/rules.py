"""Quadrature rules, and how many nodes a direction needs.

The counts were fitted to the errors of each rule against brute-force integration, over groups of 1 to 60 rows and
random-effect SDs from 0.1 to 8.
"""

import functools

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families import Form
from vbglmm.inference.sweep.records import Rules

MOST_IN_A_GROUP = 1200
_MOST_FOR_AN_EFFECT = 160
_MOST_FOR_NOISE = 48
_MOST_HERMITE = 13
_STEP = 1 / 32

# How sharply each likelihood bends in η, relative to the logistic.
SHARPNESS = {
    Form.QUADRATIC: 0.0,
    Form.LOGIT: 1.0,
    Form.BETA: 1.25,
    Form.POISSON: 1.25,
    Form.GAMMA: 1.25,
    Form.PROBIT: 1.8,
    Form.CLOGLOG: 2.4,
}


@functools.cache
def _hermite() -> tuple[Floats, Floats]:
    """Gauss-Hermite rules for N(0, 1), from the eigenvalues of the Jacobi matrix and the Christoffel function."""
    size = _MOST_FOR_NOISE
    jacobi = np.diag(np.sqrt(np.arange(1.0, size)), -1)
    nodes = np.zeros((size + 1, size))
    for count in range(2, size + 1):
        values = np.linalg.eigvalsh(jacobi[:count, :count])
        nodes[count, :count] = (values - values[::-1]) / 2
    before, polynomial, squares = np.zeros_like(nodes), np.ones_like(nodes), np.ones_like(nodes)
    for degree in range(1, size):
        before, polynomial = polynomial, (nodes * polynomial - np.sqrt(degree - 1) * before) / np.sqrt(degree)
        squares[degree + 1 :] += polynomial[degree + 1 :] ** 2
    return nodes, np.tril(1.0 / squares, -1)


@functools.cache
def _effect_rules() -> tuple[Floats, Floats]:
    """Nodes ξ and log weights for ∫ f(ξ) dξ / √(2π), where f is roughly a standard normal's bell.

    A group that needs many nodes has a wall on one side and the prior's long tail on the other. A trapezoid rule in
    asinh(ξ) resolves the one and reaches the other with fewer nodes than Gauss-Hermite.
    """
    counts, index = np.indices((_MOST_FOR_AN_EFFECT + 1, _MOST_FOR_AN_EFFECT))
    counts = np.maximum(counts, 2)
    reach = np.arcsinh(np.minimum(1.75 * np.sqrt(counts), 14.0) / 2.5)
    spacing = 2 * reach / (counts - 1)
    argument = np.minimum(index, counts) * spacing - reach
    nodes, log_weights = 2.5 * np.sinh(argument), np.log(2.5 * spacing * np.cosh(argument) / np.sqrt(2 * np.pi))
    few = np.s_[: _MOST_HERMITE + 1, :_MOST_HERMITE]
    nodes[few], weights = (table[few] for table in _hermite())
    log_weights[few] = np.log(np.where(weights > 0.0, weights, 1.0)) + 0.5 * nodes[few] ** 2
    return nodes, log_weights


@functools.cache
def make_rules(form: Form, digits: int) -> Rules:
    """Rules that get a group's log-likelihood and moments right to about 10^-(digits / 2)."""
    decades = digits / 2
    sd = SHARPNESS[form] * _STEP * np.arange(1, 481)
    effect_counts = np.ceil(2.5 + (decades - 1.8) * (0.2 + 5.0 * sd) + 0.4 * sd**2)
    noise_sd = SHARPNESS[form] * (_STEP * np.arange(1, 161)) ** 2
    noise_counts = np.ceil(1.0 + decades * (0.8 * noise_sd + 0.3 * noise_sd**2))
    noise_counts[noise_sd < 0.012] = 2 if form == Form.QUADRATIC else 1
    if form in (Form.POISSON, Form.GAMMA):  # the average over ε has a closed form
        noise_counts[:] = 1
    return Rules(
        *_hermite(),
        *_effect_rules(),
        np.minimum(effect_counts, _MOST_FOR_AN_EFFECT).astype(np.int64),
        np.minimum(noise_counts, _MOST_FOR_NOISE).astype(np.int64),
        _STEP,
        MOST_IN_A_GROUP,
    )
