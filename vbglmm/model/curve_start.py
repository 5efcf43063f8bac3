"""The least-squares fit of a curve whose parameters are the same in every row.

It minimises Σ wᵢ (yᵢ - f(θ, xᵢ))². The parameters in which f is linear are solved for exactly at every trial of the
others (variable projection), so they need no start and cannot make a curved valley. Many starts are polished at once,
as the rows of one array, which in NumPy costs little more than one does.
"""

import math
from collections.abc import Iterable, Mapping
from itertools import combinations
from numbers import Real
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import VbglmmError, suggestion
from vbglmm.families.curves.program import Curve, Shape
from vbglmm.model.curve_guesses import grid, in_usual_order, plain_curve, plausible_values

_MOST_ROWS = 5000  # the fit only sets a start and the priors' scales, for which these are plenty
_SEARCH_ROWS = 150  # enough to show a curve's outline, by which guesses are compared
_MOST_STEPS = 100  # a fit that has a minimum takes about ten; one that runs off to infinity must stop somewhere
_TOLERANCE = 1e-9  # of the sum of squares; with 5,000 rows a step that gains this is 0.002 standard errors long
_RIDGE = 1e-14  # keeps normal equations with a unit diagonal solvable, at about their rounding error
_SINGULAR = 1e-10  # a singular value this small, among columns of unit length, is taken for rounding error
_POLISHED_GUESSES = 3  # from a grid, in case its best point lies in the wrong valley
_LINES = 32  # independent lines of search, of which several find the best fit of a typical curve
_OFFSPRING = 24  # the guesses that each line tries in a round
_NEAR_PEAK = 4.0  # nats; a peak that is lower by more has under 2% of the height
_MOST_REARRANGEMENTS = 16  # those that are polished, of the many that a curve with many parameters has


class PooledFit(NamedTuple):
    """A curve's least-squares fit.

    Attributes:
        estimates: (K,).
        errors: (K,). Their standard errors, which are infinite where the data do not determine a parameter.
        sensitivities: (K,). The root mean square, over rows, of the curve's slope in each parameter.
        residual_sd: That of a row whose weight is 1.
    """

    estimates: Floats
    errors: Floats
    sensitivities: Floats
    residual_sd: float


def pooled_fit(
    curve: Curve, inputs: Floats, targets: Floats, weights: Floats | None, start: Mapping[str, float]
) -> PooledFit:
    """Fit a curve to targets (n,) from inputs (n, m). The weights, (n,), are precisions.

    `start` may give any of the parameters, by name, and the others are searched for.
    """
    given = _read_start(curve, start)
    with np.errstate(all="ignore"):
        whole = _Problem.of(curve, inputs, targets, weights)
        problem = whole.thinned(_MOST_ROWS)
        if len(given) == len(curve.parameters):
            starts = np.array([[given[position] for position in range(len(given))]])
            _check_finite(whole, starts[0])
        else:
            starts = _find_starts(problem, given)
        points, squares = problem.polish(starts)
        best = _ranking(problem, points, squares, given)[0]
        if not np.isfinite(squares[best]):
            missing = [name for name in curve.parameters if name not in start] or curve.parameters
            example = ", ".join(f'"{name}": ...' for name in missing)
            raise VbglmmError(
                "Found no values of the parameters at which the curve and its slopes are finite in every row. "
                f"Check the curve, and give rough values with start={{{example}}}."
            )
        return _summarise(problem, _relabelled(problem, points[best], given), len(whole.targets))


def other_peaks(
    curve: Curve, inputs: Floats, targets: Floats, weights: Floats | None, fitted: PooledFit
) -> list[Floats]:
    """Distinct values of the parameters, each (K,), that fit about as well as `fitted`, the best first.

    It looks only where symmetries put them: where parameters trade places, or change their signs.
    """
    with np.errstate(all="ignore"):
        whole = _Problem.of(curve, inputs, targets, weights)
        problem = whole.thinned(_MOST_ROWS)
        reference = problem.squares(fitted.estimates[None])[0] + problem.rounding
        trials, squares = problem.thinned(_SEARCH_ROWS).project(_rearrangements(fitted.estimates))
        trials = trials[np.argsort(squares, kind="stable")[:_MOST_REARRANGEMENTS]]
        # A symmetry, even a rough one, lands near its peak. Polishing from further off would mostly lead back.
        trials = trials[problem.squares(trials) < 2.0 * reference]
        points, squares = problem.polish(trials)
        drops = 0.5 * len(whole.targets) * np.log(squares / reference)
        peaks = [fitted]
        for index in np.argsort(drops, kind="stable")[: np.sum(drops < _NEAR_PEAK)]:
            found = _summarise(problem, points[index], len(whole.targets))
            is_plateau = np.isinf(found.errors).sum() > np.isinf(fitted.errors).sum()
            if not is_plateau and all(_are_apart(found, peak) for peak in peaks):
                peaks.append(found)
    return [peak.estimates for peak in peaks[1:]]


def _are_apart(one: PooledFit, other: PooledFit) -> bool:
    """Whether some parameter differs between two fits by more than its standard error in either."""
    rounding = 1e-6 * np.abs(one.estimates)  # the errors of an exact fit are zero
    margins = np.maximum(one.errors, other.errors) + rounding
    return bool((np.abs(one.estimates - other.estimates) > margins).any())


class _Problem(NamedTuple):
    """A sum of squares over n rows, with `inputs` (m, n), the weights' square `roots`, and the `linear` parameters.

    Its methods take G points at once, as (G, K). Where the curve is not finite the sum is infinite.
    """

    curve: Curve
    inputs: Floats
    targets: Floats
    roots: Floats
    linear: list[int]

    @classmethod
    def of(cls, curve: Curve, inputs: Floats, targets: Floats, weights: Floats | None) -> "_Problem":
        weights = np.ones(len(targets)) if weights is None else np.asarray(weights, dtype=float)
        kept = weights > 0.0
        if not kept.any():
            raise VbglmmError("The curve cannot be fitted, as no row has a positive weight.")
        columns = np.asarray(inputs, dtype=float).T[:, kept]
        linear = _linear_among(curve, range(len(curve.parameters)))
        return cls(curve, columns, np.asarray(targets, dtype=float)[kept], np.sqrt(weights[kept]), linear)

    @property
    def rounding(self) -> float:
        """A sum of squares below which a fit is exact, with residuals in the targets' tenth digit."""
        return 1e-20 * float(np.sum((self.roots * self.targets) ** 2))

    def thinned(self, count: int) -> "_Problem":
        """The problem on about `count` rows, among them each input's extremes, where a curve most often fails."""
        rows = len(self.targets)
        if rows <= count:
            return self
        # Multiples of the golden ratio spread evenly. A fixed stride could pick the same visit of every subject.
        spread = (np.arange(count) * (math.sqrt(5.0) - 1.0) / 2.0 % 1.0 * rows).astype(np.intp)
        kept = np.unique(np.r_[spread, self.inputs.argmin(axis=1), self.inputs.argmax(axis=1)])
        return self._replace(inputs=self.inputs[:, kept], targets=self.targets[kept], roots=self.roots[kept])

    def squares(self, points: Floats) -> Floats:
        """The sum of squares at each point."""
        return _sum_of_squares(self.roots * (self.targets - self.curve.values(points.T[:, :, None], self.inputs)))

    def linearise(self, points: Floats) -> tuple[Floats, Floats]:
        """The weighted residuals, (G, n), and the weighted slopes of the curve, (G, K, n)."""
        values, slopes = self.curve.jacobian(points.T[:, :, None], self.inputs)
        return self.roots * (self.targets - values), self.roots * slopes.swapaxes(0, 1)

    def project(self, points: Floats) -> tuple[Floats, Floats]:
        """The points with their linear parameters at their best, and the sums of squares there."""
        if not self.linear:
            return points, self.squares(points)
        points = points.copy()
        points[:, self.linear] = 0.0
        residuals, slopes = self.linearise(points)
        basis = slopes[:, self.linear]
        coefficients = _solve(basis, residuals, 0.0)
        points[:, self.linear] = coefficients
        return points, _sum_of_squares(residuals - (coefficients[:, None] @ basis)[:, 0])

    def polish(self, starts: Floats) -> tuple[Floats, Floats]:
        """Levenberg-Marquardt from each start: where it ends, and the sum of squares there."""
        points, squares = self.project(starts.copy())
        is_damped = np.ones(points.shape[1])
        is_damped[self.linear] = 0.0
        damping = np.full(len(points), 1e-3)
        active = np.flatnonzero(np.isfinite(squares))
        rounding = self.rounding
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            residuals, slopes = self.linearise(points[active])
            steps = _solve(slopes, residuals, damping[active, None] * is_damped)
            trials, trial_squares = self.project(points[active] + steps)
            gains = squares[active] - trial_squares
            is_better = gains > 0.0
            points[active[is_better]] = trials[is_better]
            squares[active[is_better]] = trial_squares[is_better]
            damping[active] *= np.where(is_better, 0.2, 10.0)
            is_stuck = ~np.isfinite(slopes).all(axis=(1, 2))
            squares[active[is_stuck]] = np.inf
            is_moving = np.abs(gains) > _TOLERANCE * squares[active] + rounding
            active = active[is_moving & ~is_stuck]
        return points, squares


def _sum_of_squares(residuals: Floats) -> Floats:
    squares = np.sum(residuals * residuals, axis=-1)
    return np.where(np.isfinite(squares), squares, np.inf)


def _solve(slopes: Floats, residuals: Floats, damping: Floats | float) -> Floats:
    """Regress residuals (G, n) on slopes (G, k, n). The damping, (G, k), is relative to each slope's own length.

    The coefficients are zero for a point at which anything is not finite.
    """
    products = slopes @ slopes.swapaxes(1, 2)
    pulls = (slopes @ residuals[:, :, None])[:, :, 0]
    is_broken = ~(np.isfinite(products).all(axis=(1, 2)) & np.isfinite(pulls).all(axis=1))
    products[is_broken] = 0.0
    pulls[is_broken] = 0.0
    diagonal = np.arange(slopes.shape[1])
    lengths = np.sqrt(products[:, diagonal, diagonal])
    lengths[lengths < 1e-150] = np.inf  # a slope whose square underflows has lost its digits, and is left out
    products /= lengths[:, :, None] * lengths[:, None, :]
    products[:, diagonal, diagonal] = 1.0 + _RIDGE + damping
    return np.asarray(np.linalg.solve(products, (pulls / lengths)[:, :, None])[:, :, 0] / lengths)


def _linear_among(curve: Curve, positions: Iterable[int]) -> list[int]:
    """Some of these parameters in which the curve is jointly linear, and to which no other can be added."""
    linear: list[int] = []
    for position in positions:
        if curve.is_linear_in([*linear, position]):
            linear.append(position)
    return linear


def _read_start(curve: Curve, start: Mapping[str, float]) -> dict[int, float]:
    """The starting values by the position of their parameter."""
    if not isinstance(start, Mapping):
        raise VbglmmError(f"start must be a dict of numbers by parameter, not a {type(start).__name__}.")
    given: dict[int, float] = {}
    for name, value in start.items():
        if name not in curve.parameters:
            raise VbglmmError(
                f"start= names {name!r}, which is not a parameter of the curve.{suggestion(name, curve.parameters)} "
                f"The parameters are: {', '.join(curve.parameters)}."
            )
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise VbglmmError(f"start[{name!r}] must be a finite number, not {value!r}.")
        given[curve.parameters.index(name)] = float(value)
    return given


def _check_finite(problem: _Problem, point: Floats) -> None:
    rows = len(problem.targets)
    values = np.broadcast_to(problem.curve.values(point, problem.inputs), rows)
    if failures := int(np.sum(~np.isfinite(values))):
        raise VbglmmError(
            f"At the values in start=, the curve is not finite in {failures:,} of {rows:,} rows. Choose other values."
        )


def _find_starts(problem: _Problem, given: dict[int, float]) -> Floats:
    """A few points that are worth polishing, found with the `given` parameters held where they can be."""
    curve = problem.curve
    small = problem.thinned(_SEARCH_ROWS)
    shape = _whole_shape(curve)
    if shape is None or given:
        return _search(small, given)
    arguments = grid(shape.name, _inputs_of(small, shape), small.targets)
    guesses = np.empty_like(arguments)
    guesses[:, shape.arguments] = arguments
    guesses, squares = small.project(guesses)
    if not np.isfinite(squares).any():
        return _search(small, given)
    return guesses[np.argsort(squares, kind="stable")[:_POLISHED_GUESSES]]


def _whole_shape(curve: Curve) -> Shape | None:
    """The self-starting curve that is all of this one, with a parameter of its own for each argument, if any is."""
    shape = _plain_shape(curve)
    return shape if shape is not None and shape.value == curve.registers - 1 else None


def _plain_shape(curve: Curve) -> Shape | None:
    """A self-starting curve in this one whose arguments are just the parameters, if there is any."""
    positions = list(range(len(curve.parameters)))
    plain = (shape for shape in curve.shapes if sorted(shape.arguments) == positions and _reads_data(curve, shape))
    return next(plain, None)


def _reads_data(curve: Curve, shape: Shape) -> bool:
    """Whether the inputs of a self-starting curve are free of parameters."""
    depends = curve.depends_on(range(len(curve.parameters)))
    return not any(depends[register] for register in shape.inputs)


def _inputs_of(problem: _Problem, shape: Shape) -> Floats:
    """The columns that a self-starting curve reads, a row each."""
    unused = np.zeros(len(problem.curve.parameters))
    columns = [problem.curve.part(register).values(unused, problem.inputs) for register in shape.inputs]
    return np.array([np.broadcast_to(column, len(problem.targets)) for column in columns])


def _search(problem: _Problem, given: dict[int, float]) -> Floats:
    """Starts for any curve. Each of several lines keeps its best guess, and redraws one parameter of it at a time."""
    curve = problem.curve
    count = len(curve.parameters)
    free = [position for position in range(count) if position not in given]
    held = problem._replace(linear=_linear_among(curve, free))
    searched = [position for position in free if position not in held.linear]
    generator = np.random.default_rng(0)
    pool = plausible_values(problem.inputs, problem.targets, generator)

    lines = np.arange(_LINES if searched else 1)
    trials = generator.choice(pool, (len(lines), _OFFSPRING, count))
    trials[:, :, list(given)] = list(given.values())
    for remaining in range(2 * len(searched), -1, -1):
        points, squares = held.project(trials.reshape(-1, count))
        best = points[lines * _OFFSPRING + squares.reshape(-1, _OFFSPRING).argmin(axis=1)]
        if remaining:
            trials = np.repeat(best[:, None], _OFFSPRING, axis=1)
            trials[:, 1:, searched[remaining % len(searched)]] = generator.choice(pool, (len(lines), _OFFSPRING - 1))

    from_shapes = [_matching(problem, shape, given) for shape in curve.shapes if _reads_data(curve, shape)]
    points, squares = problem.polish(np.vstack([*from_shapes, best]))
    return points[_ranking(problem, points, squares, given)[:_POLISHED_GUESSES]]


def _matching(problem: _Problem, shape: Shape, given: dict[int, float]) -> Floats:
    """A start, (1, K), at which the arguments of a self-starting curve are near their best for that curve alone.

    The arguments are expressions, such as exp(a) or a + b * x. They are matched one at a time, each by a fit of its
    expression to a constant.
    """
    curve = problem.curve
    inputs = _inputs_of(problem, shape)
    alone = _Problem.of(plain_curve(shape.name), inputs.T, problem.targets, problem.roots**2)
    guesses, squares = alone.project(grid(shape.name, inputs, problem.targets))
    wanted = in_usual_order(shape.name, alone.polish(guesses[[squares.argmin()]])[0][0])

    point = np.ones((1, len(curve.parameters)))
    for register, value in zip(shape.arguments, wanted, strict=True):
        constant = np.full(len(problem.targets), value)
        point = problem._replace(curve=curve.part(register), targets=constant, linear=[]).polish(point)[0]
    point[:, list(given)] = list(given.values())
    return point


def _ranking(problem: _Problem, points: Floats, squares: Floats, given: dict[int, float]) -> Integers:
    """The points from best to worst.

    Mirror images tie for best. Of those, the nearest to the `given` values comes first, and then the most positive.
    """
    tie = squares.min() * (1.0 + 100.0 * _TOLERANCE) + problem.rounding
    distances = np.zeros(len(points))
    for position, value in given.items():
        distances += np.abs(points[:, position] - value) / (abs(value) or 1.0)
    negatives = np.sum(points < 0.0, axis=1)
    return np.lexsort([negatives, distances.round(2), np.maximum(squares, tie)])


def _relabelled(problem: _Problem, estimates: Floats, given: dict[int, float]) -> Floats:
    """The estimates with R's labels, unless the user's start has chosen the labels."""
    shape = _plain_shape(problem.curve)
    if shape is None:
        return estimates
    positions = list(shape.arguments)
    usual = estimates.copy()
    usual[positions] = in_usual_order(shape.name, estimates[positions])
    moves_given = any(usual[position] != estimates[position] for position in given)
    before, after = problem.squares(np.array([estimates, usual]))  # a parameter may appear outside that curve too
    return estimates if moves_given or after > before * (1.0 + 100.0 * _TOLERANCE) + problem.rounding else usual


def _summarise(problem: _Problem, estimates: Floats, rows: int) -> PooledFit:
    """The fit at the estimates, with the errors that all of the `rows` would give if the problem has only some."""
    residuals, slopes = (each[0] for each in problem.linearise(estimates[None]))
    count, used = slopes.shape
    sensitivities = np.sqrt(np.mean((slopes / problem.roots) ** 2, axis=1))

    lengths = np.linalg.norm(slopes, axis=1)
    lengths[lengths == 0.0] = 1.0
    scaled = np.nan_to_num(slopes / lengths[:, None])
    padded = np.pad(scaled, ((0, 0), (0, max(count - used, 0))))  # so that there are K directions, however few rows
    directions, singular_values, _ = np.linalg.svd(padded, full_matrices=False)
    is_known = singular_values > _SINGULAR

    residual_sd = math.sqrt(residuals @ residuals / max(used - is_known.sum(), 1))
    unit_errors = np.linalg.norm(directions[:, is_known] / singular_values[is_known], axis=1) / lengths
    errors = residual_sd * math.sqrt(used / rows) * unit_errors
    errors[np.linalg.norm(directions[:, ~is_known], axis=1) > math.sqrt(_SINGULAR)] = np.inf
    return PooledFit(estimates, errors, sensitivities, residual_sd)


def _rearrangements(point: Floats) -> Floats:
    """The point with one sign changed, or two signs, or a pair of parameters swapped, or two pairs."""
    count = len(point)
    pairs = list(combinations(range(count), 2))
    swaps = [[pair] for pair in pairs]
    swaps += [[one, other] for one, other in combinations(pairs, 2) if not set(one) & set(other)]
    trials = np.tile(point, (count + len(pairs) + len(swaps), 1))
    flips = [*((position,) for position in range(count)), *pairs]
    for trial, flipped in zip(trials, flips, strict=False):
        trial[list(flipped)] *= -1.0
    for trial, swap in zip(trials[len(flips) :], swaps, strict=True):
        for first, second in swap:
            trial[[first, second]] = point[[second, first]]
    return trials
