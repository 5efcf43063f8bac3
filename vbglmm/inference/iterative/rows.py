"""The passes over the rows. Row j's likelihood is stood in for by a *site*, with a weight wⱼ and a slope sⱼ:

exp(sⱼ (η - mⱼ) - wⱼ (η - mⱼ)² / 2),   where mⱼ is the mean of its predictor.
"""

import math

import numpy as np

from vbglmm._jit.addresses import select
from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import MAX_EXTRAS, terms
from vbglmm.families.special import exp
from vbglmm.inference.iterative.graph import DenseRows
from vbglmm.inference.sweep.records import Likelihood, Rules
from vbglmm.linalg.indirect.cells import RowCells

WORK_ROWS = 2 + MAX_EXTRAS
_LONGEST_MOVE, _WIDEST_RATIO = 1.5, 3.0  # in SDs and in variance: nodes placed for one Gaussian see no further
_MIN_SD = 1e-5  # times the sharpness. Below it, rounding would hide the curvature


@bare_kernel
def add_border(cells: RowCells, dense: DenseRows, weights: Floats, slopes: Floats, border: Floats) -> None:
    """Add Cᵀs to the first column of `border`, (size, 1 + d), and the dense columns of Cᵀ diag(w) C to the rest."""
    count = len(border) - border.shape[1] + 1
    for cell in range(len(cells.unknowns)):
        for row in range(cells.starts[cell], cells.starts[cell + 1]):
            first, last, weight, slope = (
                dense.starts[at(row)],
                dense.starts[at(row + 1)],
                weights[at(row)],
                slopes[at(row)],
            )
            for a in range(cells.values.shape[1]):
                unknown, value = at(cells.unknowns[cell, a]), cells.values[at(row), a]
                border[unknown, 0] += value * slope
                for entry in range(first, last):
                    border[unknown, at(1 + dense.columns[at(entry)])] += value * weight * dense.values[at(entry)]
            for own in range(first, last):
                unknown, value = at(count + dense.columns[at(own)]), dense.values[at(own)]
                border[unknown, 0] += value * slope
                for entry in range(first, last):
                    border[unknown, at(1 + dense.columns[at(entry)])] += value * weight * dense.values[at(entry)]


@bare_kernel
def project(
    cells: RowCells,
    dense: DenseRows,
    first: int,
    last: int,
    count: int,
    columns: Floats,
    moves: Floats,
    variances: Floats,
) -> None:
    """For some cells' rows, put C @ the first of `columns` in `moves`, and add the squares of the rest to `variances`.

    The columns are padded to whole lanes. The first `count` unknowns are the sparse ones.
    """
    for cell in range(first, last):
        for row in range(cells.starts[cell], cells.starts[cell + 1]):
            move, squares = 0.0, spread(0.0)
            for a in range(cells.values.shape[1]):
                move += cells.values[at(row), a] * columns[at(cells.unknowns[cell, a]), 0]
            for entry in range(dense.starts[at(row)], dense.starts[at(row + 1)]):
                move += dense.values[at(entry)] * columns[at(count + dense.columns[at(entry)]), 0]
            for lane in range(1, columns.shape[1], LANES):
                total = spread(0.0)
                for a in range(cells.values.shape[1]):
                    total += cells.values[at(row), a] * load(columns, cells.unknowns[cell, a], lane)
                for entry in range(dense.starts[at(row)], dense.starts[at(row + 1)]):
                    total += dense.values[at(entry)] * load(columns, count + dense.columns[at(entry)], lane)
                squares += total * total
            moves[at(row)] = move
            variances[at(row)] += add_up(squares)


@bare_kernel
def match_moments(
    likelihood: Likelihood,
    rules: Rules,
    first: int,
    last: int,
    means: Floats,
    variances: Floats,
    weights: Floats,
    slopes: Floats,
    changes: Floats,
    derivatives: Floats,
    work: Floats,
) -> float:
    """Σ log E[likelihood / site] over some rows, each under the Gaussian of its predictor.

    That integrand is the row's *tilted* density. `changes`, (4, n), gets those of w and s that would give the Gaussian
    its mean and variance, and then its third and fourth Hermite moments. `derivatives` gets the tilted means of ℓ′ and
    of the extras, if there are any.
    """
    total, product, sharpness = 0.0, 1.0, likelihood.sharpness
    for row in range(first, last):
        sd = max(math.sqrt(variances[row]), _MIN_SD / sharpness if sharpness else 1e-150)
        if not sd < np.inf:
            return np.nan
        count = rules.effect_counts[int(min(sd * sharpness / rules.step, len(rules.effect_counts) - 1))]
        count = (count + LANES - 1) // LANES * LANES
        centre, rows = means[row] + likelihood.offset[row], select(likelihood.data, row, 1)
        linear, quadratic = slopes[row] * sd, 0.5 * (weights[row] * sd * sd - 1.0)
        for k in range(0, count, LANES):
            node = load(rules.effect_nodes, count, k)
            found = terms(likelihood.address, centre + sd * node, rows)
            store(work, 0, k, found[0] + node * (quadratic * node - linear) + load(rules.effect_log_weights, count, k))
            if likelihood.extras:
                store(work, 1, k, found[1])
                for extra in range(likelihood.extras):
                    store(work, 2 + extra, k, found[3 + extra])
        top = work[0, 0]
        for k in range(1, count):
            top = max(top, work[0, at(k)])
        masses = moments = squares = cubes = fourths = spread(0.0)
        for k in range(0, count, LANES):
            node, mass = load(rules.effect_nodes, count, k), exp(load(work, 0, k) - top)
            masses, moments, squares = masses + mass, moments + mass * node, squares + mass * node * node
            cubes += mass * node * (node * node - 3.0)
            fourths += mass * (node * node * (node * node - 6.0) + 3.0)
            store(work, 0, k, mass)
        share = 1.0 / add_up(masses)
        total, product = total + top, product * share
        if row & 63 == 0:  # a logarithm for each row would be a tenth of the work
            total, product = total - math.log(product), 1.0
        move = share * add_up(moments)
        narrowing = 1.0 / min(max(share * add_up(squares) - move * move, 1.0 / _WIDEST_RATIO), _WIDEST_RATIO)
        changes[0, row] = (narrowing - 1.0) / (sd * sd)
        changes[1, row] = min(max(move, -_LONGEST_MOVE), _LONGEST_MOVE) * narrowing / sd
        changes[2, row], changes[3, row] = share * add_up(cubes), share * add_up(fourths)
        for column in range(1 + likelihood.extras if likelihood.extras else 0):
            masses = spread(0.0)
            for k in range(0, count, LANES):
                masses += load(work, 0, k) * load(work, 1 + column, k)
            derivatives[row, column] = share * add_up(masses)
    return total - math.log(product)
