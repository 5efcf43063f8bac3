"""What expectation propagation misses where a level rests on a few rows that all skew it the same way.

The posterior is q times each row's tilted density over its Gaussian. With Hermite moments h₃ and h₄ for those ratios,
and a correlation ρ between their predictors, two rows add h₃h₃′ρ³ / 3! + h₄h₄′ρ⁴ / 4! to the log evidence. This is the
expansion of Opper, Paquet and Winther (2013). Rows that share a node have ρ = r · r′, where r is a predictor's
correlation with the node's whitened effects. So a node's sum over pairs needs only the sums of the monomials of r.
"""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, totals_by
from vbglmm.inference.iterative.graph import Graph
from vbglmm.linalg.indirect.cells import cell_blocks

_ORDERS = (3, 4)
_CELLS_AT_ONCE, _TASKS = 1 << 16, 4


@dataclass(frozen=True)
class Skewness:
    """The `value` that the pairs add to L. By innermost factor, the share by which they widen each level's covariance.
    And `third`, (m, u), which is as in `GroupResults`, over the lead effects' SDs."""

    value: float
    widenings: dict[int, Floats]
    third: Floats


def expand_pairs(graph: Graph, covariance: Floats, roots: list[Floats], moments: Floats, variances: Floats) -> Skewness:
    """From the `covariance` on the pattern, the lower root of each node's precision, and the rows' Hermite `moments`,
    (2, n), and `variances`."""
    cells, pattern, lead = graph.cells, graph.pattern, graph.pattern.lead_shape[1]

    def add_up(task: int) -> tuple[float, list[list[Floats]], list[Floats], Floats]:
        sums = [[np.zeros((math.comb(len(root[0]) + k - 1, k), len(root))) for k in _ORDERS] for root in roots]
        within, alone, third = 0.0, [np.zeros((2, len(root))) for root in roots], np.zeros(pattern.lead_shape)
        for first in range(task * _CELLS_AT_ONCE, len(cells.unknowns), _TASKS * _CELLS_AT_ONCE):
            own, starts = slice(first, first + _CELLS_AT_ONCE), cells.starts[first : first + _CELLS_AT_ONCE + 1]
            rows, counts = slice(starts[0], starts[-1]), np.diff(starts)
            joint, shapes = cell_blocks(pattern, cells, own, covariance), moments[:, rows]
            scaled = cells.values[rows] / np.sqrt(variances[rows] + 1e-300)[:, None]
            covariances = np.einsum("nab,nb->na", joint.repeat(counts, axis=0), scaled)
            for k, (chain, root) in enumerate(zip(graph.chains, roots, strict=True)):
                levels = chain.levels[own]
                loadings = np.einsum("nab,na->bn", root[levels.repeat(counts)], covariances[:, chain.slots])
                for place, order in enumerate(_ORDERS):
                    terms = np.add.reduceat(_monomials(loadings, shapes[place], order), starts[:-1] - starts[0], axis=1)
                    sums[k][place] += [totals_by(levels, term, len(root)) for term in terms]
                    alone[k][place] += totals_by(levels, np.sum(terms**2, axis=0), len(root))
                if k == 0:
                    skews = covariances[:, :lead].T * (shapes[0] * np.sum(loadings**2, axis=0))
                    third += np.column_stack([totals_by(levels.repeat(counts), skew, len(root)) for skew in skews])
            if (repeated := counts > 1).any():  # rows of one cell share all its nodes
                chosen, counts = repeated.repeat(counts), counts[repeated]
                values, axes = np.linalg.eigh(joint[repeated])
                halves = (axes * np.sqrt(np.maximum(values, 0.0))[:, None]).repeat(counts, axis=0)
                loadings = np.einsum("nab,na->bn", halves, scaled[chosen])
                for shape, order in zip(shapes[:, chosen], _ORDERS, strict=True):
                    terms = _monomials(loadings, shape, order)
                    together = np.add.reduceat(terms, np.cumsum(counts) - counts, axis=1)
                    within += 0.5 * float(np.sum(together**2) - np.sum(terms**2))
        return within, sums, alone, third

    within, sums, alone, thirds = zip(*parallel_map(add_up, range(_TASKS)), strict=True)
    value, widenings = sum(within), {}
    for k, (chain, root) in enumerate(zip(graph.chains, roots, strict=True)):
        squares = np.array([np.sum(sum(part[k][place] for part in sums) ** 2, axis=0) for place in range(2)])
        pairs = 0.5 * (squares - sum(part[k] for part in alone))
        value += float(pairs.sum())
        widenings[chain.factors[0]] = np.clip(2.0 * np.array(_ORDERS) @ pairs / len(root[0]), -0.5, 1.0)
    return Skewness(
        value, widenings, sum(thirds) / np.sqrt(pattern.diagonal(covariance)[: pattern.lead_size]).reshape(-1, lead)
    )


def _monomials(loadings: Floats, moments: Floats, order: int) -> Floats:
    """(M, n), from r of shape (u, n), such that the product of two columns is h h′ (r · r′)^order / order!."""
    terms = []
    for axes in combinations_with_replacement(range(len(loadings)), order):
        term = moments / math.sqrt(math.prod(map(math.factorial, Counter(axes).values())))
        for axis in axes:
            term *= loadings[axis]
        terms.append(term)
    return np.array(terms)
