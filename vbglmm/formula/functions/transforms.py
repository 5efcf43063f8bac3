"""Functions that depend on the whole of the data, such as scale() and splines.

Each has a `learn` step, from a sample and the call's other arguments to a few named numbers, and an `apply` step that
works row by row from those numbers. New data therefore get the fitted data's basis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import basis_spline, natural_cubic_spline

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, FormulaError
from vbglmm.formula.data.memory import require_memory
from vbglmm.formula.data.partitioned import PartitionedColumn
from vbglmm.formula.data.values import Basis, Value
from vbglmm.formula.functions.rowwise import constant, vector, whole

Learned = dict[str, Any]

_MAX_DEGREE = 25
_MAX_SPLINES = 200
STRAIGHT, CURVED = "straight s", "curved s"  # the two parts of s(x), under names that no formula can spell


class StatefulTransform(NamedTuple):
    """`apply` takes the column, and what `learn` returned as keywords."""

    learn: Callable[..., Learned]
    apply: Callable[..., Value]


def _learn_scale(x: PartitionedColumn, center: Value = True, scale: Value = True, ddof: Value = 1) -> Learned:
    centre = x.mean if center is True else constant(center, "center")
    if scale is True and center is True and x.range[0] == x.range[1]:
        raise DataError(f"The variable is {x.mean:g} in every row, so it cannot be scaled.")
    spread = x.spread(centre, constant(ddof, "ddof")) if scale is True else 1.0 if scale is False else scale
    return {"centre": centre, "spread": constant(spread, "scale")}


def _scale(x: Floats, centre: float, spread: float) -> Value:
    return (x - centre) / spread


def _learn_poly(x: PartitionedColumn, degree: Value = 1, raw: Value = False) -> Learned:
    """Orthonormal polynomials: b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1], with p[0] = 1 / b[0]."""
    count = whole(degree, "The degree", 1, _MAX_DEGREE)
    if constant(raw, "raw"):
        return {"degree": count}
    distinct = np.unique(np.hstack(x.each(lambda values: np.unique(values)[: count + 1])))
    if len(distinct) <= count:
        raise DataError(f"The degree must be less than the number of distinct values, which is {len(distinct)}.")
    a: list[float] = []
    centre, b = x.mean, [float(np.sqrt(x.count))]
    for _ in range(count):
        a.append(float(x.total(lambda v: [np.sum((v - centre) * _recur(v - centre, a, b)[-1] ** 2)])[0]))
        b.append(float(np.sqrt(x.total(lambda v: [np.sum(_recur(v - centre, a, [*b, 1.0])[-1] ** 2)])[0])))
    return {"degree": count, "centre": centre, "a": a, "b": b}


def _recur(x: Floats, a: list[float], b: list[float]) -> list[Floats]:
    columns = [np.zeros_like(x), np.full_like(x, 1.0 / b[0])]
    for k, shift in enumerate(a):
        columns.append(((x - shift) * columns[-1] - b[k] * columns[-2]) / b[k + 1])
    return columns[1:]


def _poly(
    x: Floats, degree: int, centre: float = 0.0, a: list[float] | None = None, b: list[float] | None = None
) -> Value:
    if a is None or b is None:
        return Basis(x[:, None] ** np.arange(1, degree + 1))
    return Basis(np.stack(_recur(x - centre, a, b)[1:], axis=1))


def _knots(x: PartitionedColumn, df: Value, knots: Value, boundary: Value, least: int) -> Learned:
    """`least` is the number of columns with no inner knot. Each further one adds a knot, at a quantile."""
    bounds = list(x.range) if boundary is None else sorted(vector(boundary, "Boundary.knots"))
    if len(bounds) != 2 or bounds[0] == bounds[1]:
        raise DataError("A spline needs a variable that varies, and two different boundary knots.")
    if knots is not None:
        inner = sorted(vector(knots, "the knots"))
        if df is not None or len(inner) > _MAX_SPLINES or not all(bounds[0] < knot < bounds[1] for knot in inner):
            raise FormulaError(
                f"Give either df, or at most {_MAX_SPLINES} knots between {bounds[0]:g} and {bounds[1]:g}."
            )
        return {"knots": inner, "bounds": bounds}
    count = 0 if df is None else whole(df, "df", least, _MAX_SPLINES) - least
    values = x.values
    inside = PartitionedColumn(
        x.map_partitions, lambda frame: (v := values(frame))[(v >= bounds[0]) & (v <= bounds[1])]
    )
    if not inside.each(len):
        raise DataError("No value lies between the boundary knots.")
    inner = inside.quantiles(np.linspace(0, 1, count + 2)[1:-1].tolist()) if count else []
    if len({*inner, *bounds}) < count + 2:
        raise DataError(f"The variable has too many ties for df={count + least}. Lower df, or give the knots.")
    return {"knots": inner, "bounds": bounds}


def _learn_bs(
    x: PartitionedColumn,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3,
    intercept: Value = False,
    boundary_knots: Value = None,
) -> Learned:
    order, full = whole(degree, "The degree", 1, _MAX_DEGREE), bool(constant(intercept, "intercept"))
    return {**_knots(x, df, knots, boundary_knots, order + full), "degree": order, "intercept": full}


def _bs(x: Floats, knots: list[float], bounds: list[float], degree: int, intercept: bool) -> Value:
    require_memory(24 * len(x) * (len(knots) + degree + 1), "The spline")
    columns = basis_spline(
        x,
        knots=knots,
        degree=degree,
        include_intercept=intercept,
        lower_bound=bounds[0],
        upper_bound=bounds[1],
        extrapolation="extend",
    )
    return Basis(np.stack(list(columns.values()), axis=1))


def _learn_ns(
    x: PartitionedColumn, df: Value = None, knots: Value = None, intercept: Value = False, boundary_knots: Value = None
) -> Learned:
    full = bool(constant(intercept, "intercept"))
    return {**_knots(x, df, knots, boundary_knots, 1 + full), "intercept": full}


def _ns(x: Floats, knots: list[float], bounds: list[float], intercept: bool) -> Value:
    """Without the first column, they span the same space as R's ns()."""
    return Basis(np.ascontiguousarray(_cardinal(x, knots, bounds)[:, int(not intercept) :]))


def _cardinal(x: Floats, knots: list[float], bounds: list[float]) -> Floats:
    """The natural cubic splines that are 1 at one knot and 0 at the others. They are straight beyond the bounds."""
    require_memory(48 * len(x) * (len(knots) + 2), "The spline")
    width = bounds[1] - bounds[0]
    unit = (x - bounds[0]) / width
    columns = [1.0 - unit, unit]
    if knots:
        inner = sorted({(knot - bounds[0]) / width for knot in knots})
        columns = list(natural_cubic_spline(unit, knots=inner, lower_bound=0.0, upper_bound=1.0).values())
    return np.stack(columns, axis=1)


def _learn_smooth(x: PartitionedColumn, k: Value) -> Learned:
    """The k - 2 natural cubic splines whose coefficients, if N(0, I), give the penalty ∫f″². `values` is at the knots.

    With γ the second derivatives at the inner knots, B γ = D f and the penalty is γᵀB γ (Green and Silverman, 1994). So
    D f = R u, with R Rᵀ = B, has the penalty uᵀu.
    """
    count, distinct = whole(k, "k", 3, _MAX_SPLINES), np.unique(np.hstack(x.each(np.unique)))
    if len(distinct) < count:
        advice = f"Use k = {len(distinct)} or less." if len(distinct) > 2 else "A curve needs at least 3."
        raise DataError(f"The variable has only {len(distinct)} distinct values, too few for k = {count}. {advice}")
    knots = np.quantile(distinct, np.linspace(0.0, 1.0, count))
    unit, inner, bounds = (knots - knots[0]) / np.ptp(knots), knots[1:-1].tolist(), knots[[0, -1]].tolist()
    steps, line = np.diff(unit), np.column_stack([np.ones(count), unit])
    differences = np.diff(np.diff(np.eye(count), axis=0) / steps[:, None], axis=0)
    band = np.diag((steps[:-1] + steps[1:]) / 3) + np.diag(steps[1:-1] / 6, -1)
    values = np.zeros((count, count - 2))  # which line is added does not matter, so the two ends are held at zero
    values[1:-1] = np.linalg.solve(differences[:, 1:-1], np.linalg.cholesky(band))
    gram = x.total(lambda own: ((basis := _cardinal(own, inner, bounds)).T @ basis).tolist()) / x.count
    values -= line @ np.linalg.solve(line.T @ gram @ line, line.T @ gram @ values)
    values /= np.sqrt(np.vdot(values, gram @ values))
    return {"knots": inner, "bounds": bounds, "values": values.tolist()}


def _smooth(x: Floats, knots: list[float], bounds: list[float], values: list[list[float]]) -> Value:
    return Basis(_cardinal(x, knots, bounds) @ np.array(values))


def _statistic(compute: Callable[[PartitionedColumn], float]) -> StatefulTransform:
    def learn(x: PartitionedColumn, *, na_rm: Value = True) -> Learned:
        return {"value": compute(x)}

    return StatefulTransform(learn, lambda x, value: value)


TRANSFORMS: dict[str, StatefulTransform] = {
    **dict.fromkeys(("scale", "standardize"), StatefulTransform(_learn_scale, _scale)),
    "center": StatefulTransform(lambda x: _learn_scale(x, scale=False), _scale),
    "poly": StatefulTransform(_learn_poly, _poly),
    "bs": StatefulTransform(_learn_bs, _bs),
    "ns": StatefulTransform(_learn_ns, _ns),
    STRAIGHT: StatefulTransform(lambda x: {}, lambda x: x),
    CURVED: StatefulTransform(_learn_smooth, _smooth),
    **dict.fromkeys(("mean", "np.mean"), _statistic(lambda x: x.mean)),
    **dict.fromkeys(("median", "np.median"), _statistic(lambda x: x.quantiles([0.5])[0])),
    **dict.fromkeys(("min", "np.min"), _statistic(lambda x: x.range[0])),
    **dict.fromkeys(("max", "np.max"), _statistic(lambda x: x.range[1])),
    "sd": _statistic(lambda x: x.spread(x.mean)),
    "np.std": _statistic(lambda x: x.spread(x.mean, ddof=0)),
}
