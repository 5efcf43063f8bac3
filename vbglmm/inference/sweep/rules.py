"""Quadrature rules, and how many nodes a direction needs.

The counts and `Family.sharpness` are empirical. tools/fit_quadrature.py measures them against brute-force
integration, over groups of 1 to 60 rows and random-effect SDs from 0.1 to 8.
"""

import functools

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.sweep.records import Rules

MAX_GROUP_NODES = 1200  # about ten a direction for three effects. It bounds a group's time and its scratch space
_MAX_EFFECT_NODES = 160  # a logistic group asks for this many only when its η has a posterior SD of 10 or more
_MAX_EPSILON_NODES = 48  # likewise at an SD of about 6, which only an unidentified coefficient gives
_MAX_HERMITE_NODES = 13  # a group that needs more is skewed, and the trapezoid rule then does better
_TAIL = 4.0  # SDs of ε, beyond which lie three draws in 100,000
_EXACT_DIGITS = 12  # the paper's methods ask for these, and get the Gaussian's own expectations
_STEP = 1 / 32  # of the tables of counts: fine enough that neighbours differ by under a node at ordinary SDs
_EFFECT_STEPS = 480  # that table ends at an SD of 15, where the count is at its limit
_EPSILON_STEPS = 160  # and that one, which is in the SD's square root, at 25
_NEGLIGIBLE_SD = 0.012  # the second-order term then serves for ε: the next is of order SD⁴, or 10⁻⁸
_SINH_SCALE = 2.5  # the trapezoid rule is even in ξ out to about here, which holds a bell, and geometric beyond
_HALF_WIDTH = 1.75  # times √K: where the last of its K nodes is, near Gauss-Hermite's 2 √K
_MAX_HALF_WIDTH = 14.0  # in ξ. Any further nodes refine the middle instead


@functools.cache
def _hermite() -> tuple[Floats, Floats]:
    """Gauss-Hermite rules for N(0, 1), from the eigenvalues of the Jacobi matrix and the Christoffel function."""
    size = _MAX_EPSILON_NODES
    jacobi = np.diag(np.sqrt(np.arange(1.0, size)), -1)
    nodes = np.zeros((size + 1, size))
    for count in range(2, size + 1):
        values = np.linalg.eigvalsh(jacobi[:count, :count])
        nodes[count, :count] = (values - values[::-1]) / 2
    # A node's weight is 1 / Σ p², over the orthonormal polynomials p of lower degree than its rule's count.
    before = np.zeros_like(nodes)
    polynomial = np.ones_like(nodes)
    squares = np.ones_like(nodes)
    for degree in range(1, size):
        following = (nodes * polynomial - np.sqrt(degree - 1) * before) / np.sqrt(degree)
        before = polynomial
        polynomial = following
        squares[degree + 1 :] += polynomial[degree + 1 :] ** 2
    return nodes, np.tril(1.0 / squares, -1)


@functools.cache
def _effect_rules() -> tuple[Floats, Floats]:
    """Nodes ξ and log weights for ∫ f(ξ) dξ / √(2π), where f is roughly a standard normal's bell.

    A group that needs many nodes has a wall on one side and the prior's long tail on the other. A trapezoid rule in
    asinh(ξ) resolves the one and reaches the other with fewer nodes than Gauss-Hermite.
    """
    counts, index = np.indices((_MAX_EFFECT_NODES + 1, _MAX_EFFECT_NODES))
    counts = np.maximum(counts, 2)
    half_width = np.arcsinh(np.minimum(_HALF_WIDTH * np.sqrt(counts), _MAX_HALF_WIDTH) / _SINH_SCALE)
    spacing = 2 * half_width / (counts - 1)
    argument = np.minimum(index, counts) * spacing - half_width
    nodes = _SINH_SCALE * np.sinh(argument)
    log_weights = np.log(_SINH_SCALE * spacing * np.cosh(argument) / np.sqrt(2 * np.pi))
    few = np.s_[: _MAX_HERMITE_NODES + 1, :_MAX_HERMITE_NODES]
    hermite_nodes, hermite_weights = _hermite()
    nodes[few] = hermite_nodes[few]
    weights = hermite_weights[few]
    log_weights[few] = np.log(np.where(weights > 0.0, weights, 1.0)) + 0.5 * nodes[few] ** 2
    return nodes, log_weights


def effect_nodes_needed(sd: Floats, decades: float) -> Floats:
    """The nodes for an error of 10^-decades in a logistic group whose effect gives η a posterior SD of `sd`."""
    return np.asarray(np.ceil(2.5 + (decades - 1.8) * (0.2 + 5.0 * sd) + 0.4 * sd**2))


def epsilon_nodes_needed(sd: Floats, decades: float) -> Floats:
    """The nodes for an error of 10^-decades in a logistic row's average over an ε of SD `sd`."""
    return np.asarray(np.ceil(1.0 + decades * (0.8 * sd + 0.3 * sd**2)))


def make_rules(sharpness: float, digits: int, is_exponential: bool = False) -> Rules:
    """Rules that get a group's log-likelihood and moments right to about 10^-(digits / 2).

    SDs are looked up in units of 1 / sharpness, so the rules are the same whatever the units of η. A kernel that
    `is_exponential` needs no nodes for ε.
    """
    unit = 1.0 / (sharpness or 1.0)
    rules = _standard_rules(float(sharpness > 0.0), digits, is_exponential)
    return rules._replace(step=_STEP * unit, epsilon_step=_STEP * unit**0.5)


@functools.cache
def _standard_rules(sharpness: float, digits: int, is_exponential: bool) -> Rules:
    """The rules for a sharpness of 1, or of 0, which is a quadratic's."""
    effect_counts = effect_nodes_needed(sharpness * _STEP * np.arange(1, _EFFECT_STEPS + 1, dtype=float), digits / 2)
    epsilon_sd = sharpness * (_STEP * np.arange(1, _EPSILON_STEPS + 1)) ** 2
    epsilon_counts = epsilon_nodes_needed(epsilon_sd, digits / 2)
    epsilon_counts[epsilon_sd < _NEGLIGIBLE_SD] = 1 if sharpness else 2
    if is_exponential:  # the average over ε has a closed form
        epsilon_counts[:] = 1
    nodes, weights = _hermite()
    effect_nodes, effect_log_weights = _effect_rules()
    return Rules(
        nodes,
        weights,
        effect_nodes,
        effect_log_weights,
        effect_counts=np.minimum(effect_counts, _MAX_EFFECT_NODES).astype(np.int64),
        epsilon_counts=np.minimum(epsilon_counts, _MAX_EPSILON_NODES).astype(np.int64),
        step=_STEP,
        epsilon_step=_STEP,
        max_nodes=MAX_GROUP_NODES,
        tail=_TAIL if digits < _EXACT_DIGITS else np.inf,
    )
