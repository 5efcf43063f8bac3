"""How many quadrature nodes a direction needs."""

import functools

import numpy as np

from vbglmm.arrays import Floats
from vbglmm.families import Form
from vbglmm.inference.sweep.records import Rules

MOST_IN_ONE_DIRECTION = 96
MOST_IN_A_GROUP = 1200
_STEP = 1 / 32

# How sharply each likelihood bends in η, relative to the logistic: the narrower the strip round the real axis in which
# it is well behaved, the closer its nodes must be.
_SHARPNESS = {
    Form.QUADRATIC: 0.0,
    Form.LOGIT: 1.0,
    Form.BETA: 1.5,
    Form.PROBIT: 1.5,
    Form.CLOGLOG: 1.8,
    Form.POISSON: 1.8,
    Form.GAMMA: 1.8,
}


@functools.cache
def _hermite() -> tuple[Floats, Floats, Floats]:
    """Every rule up to the largest, from the eigenvalues of the Jacobi matrix and the Christoffel function."""
    size = MOST_IN_ONE_DIRECTION
    jacobi = np.diag(np.sqrt(np.arange(1.0, size)), -1)
    nodes = np.zeros((size + 1, size))
    for count in range(2, size + 1):
        values = np.linalg.eigvalsh(jacobi[:count, :count])
        nodes[count, :count] = (values - values[::-1]) / 2
    before, polynomial, squares = np.zeros_like(nodes), np.ones_like(nodes), np.ones_like(nodes)
    for degree in range(1, size):
        before, polynomial = polynomial, (nodes * polynomial - np.sqrt(degree - 1) * before) / np.sqrt(degree)
        squares[degree + 1 :] += polynomial[degree + 1 :] ** 2
    return nodes, 1.0 / squares, 0.5 * nodes**2 - np.log(squares)


@functools.cache
def make_rules(form: Form, digits: int) -> Rules:
    """Rules that get a group's log-likelihood and moments right to about 10^-(digits / 2)."""
    sd = _SHARPNESS[form] * _STEP * np.arange(1, 321)
    decades = digits / 2
    effect_counts = np.ceil(2.0 + decades * (0.35 + 1.5 * sd + 0.35 * sd**2))
    noise_sd = _SHARPNESS[form] * (_STEP * np.arange(1, 161)) ** 2
    noise_counts = np.ceil(1.0 + decades * (0.9 * noise_sd + 0.3 * noise_sd**2))
    noise_counts[noise_sd < 0.012] = 1
    if form == Form.QUADRATIC:
        noise_counts[:] = 2
    counts = (np.minimum(counts, MOST_IN_ONE_DIRECTION).astype(np.int64) for counts in (effect_counts, noise_counts))
    return Rules(*_hermite(), *counts, _STEP, MOST_IN_A_GROUP)  # type: ignore[call-arg, arg-type]
