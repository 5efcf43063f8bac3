"""What a gradient costs, from sizes alone. The unit is a second of one core, as in `policy`."""

from typing import NamedTuple

import numpy as np

from vbglmm.covariance.known import KnownPrecision
from vbglmm.model import Factor, Model
from vbglmm.model.variance import RandomTerm

# `python benchmarks/sampler_cost.py` fits these seconds, and shows how far the estimates are from the times.
_OVERHEAD = 3e-6  # of any gradient: the tape, the metric, and a share of the Python between batches
_ROW = 4e-9  # of the likelihood of a row, in a family with no parameters
_ROW_WITH_PARAMETERS = 25e-9  # most such families need a log-gamma function or two
_DESIGN_ENTRY = 0.5e-9  # of multiplying by one entry of the design, and by its transpose
_UNKNOWN = 16e-9  # of a pivot's square root, and of the trajectory's bookkeeping
_ENTRY = 3e-9  # of one entry of the eliminated matrix, in the substitutions
_LISTED_UPDATE = 2.2e-9  # of one multiplication in the elimination, with its derivatives
_PANEL_UPDATE = 0.25e-9  # the same, in a panel
_ERROR_WEIGHT = 1e-7  # of the dozen steps on the tape that give one weight of the errors' precision
_PANEL_ENTRY = 2e-9  # of starting and finishing the updates that one entry of a panel makes

# A term's updates move with θ if they cost under this many passes over the rows, divided by its levels. Few levels
# leave an SD uncertain, and so make a funnel.
_PASSES_BY_LEVELS = 100
_GRADIENTS_SAVED = 5.0  # integrating α out saves about this many gradients for each one that it takes
_CHEAP_GRADIENT = 1e-4  # seconds. Under this, the better mixing of integrating α out is always worth having
_CORE_BY_TIE = 0.08  # levels left fully joined by the elimination of a pedigree, for each tie beyond those of a tree
_DENSE_RELATIONS = 0.1  # the share of a known precision's entries from which its elimination fills up at once
_MOST_ROTATED_ENTRIES = 10_000_000  # rows times levels, since a rotated factor's columns are full
_NESTING_ROWS = 20_000  # enough for some levels to occur twice, in any data small enough to sample


class Workload(NamedTuple):
    """The sizes that set the cost of a gradient. An update is one multiplication and subtraction in the elimination."""

    rows: int
    has_family_parameters: bool
    design_entries: float
    unknowns: int
    entries: float
    listed_updates: float
    panel_updates: float
    panel_entries: float
    error_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        row = _ROW_WITH_PARAMETERS if self.has_family_parameters else _ROW
        likelihood = self.rows * row + self.design_entries * _DESIGN_ENTRY
        substitution = self.unknowns * _UNKNOWN + self.entries * _ENTRY
        elimination = self.listed_updates * _LISTED_UPDATE + self.panel_updates * _PANEL_UPDATE
        elimination += self.panel_entries * _PANEL_ENTRY
        return _OVERHEAD + likelihood + substitution + elimination + self.error_seconds

    def without_rows(self) -> "Workload":
        """The workload where α is integrated out."""
        return self._replace(rows=0, design_entries=0.0)

    def without_updates(self) -> "Workload":
        """The workload where every update is made once, beforehand."""
        return self._replace(listed_updates=0.0, panel_updates=0.0, panel_entries=0.0)


def should_freeze(levels: int, moving: Workload) -> bool:
    """Whether a term's updates should be made once, given the workload if they and all later ones move with θ."""
    one_pass = moving.without_updates().seconds
    return (moving.seconds - one_pass) * levels > _PASSES_BY_LEVELS * one_pass


def should_integrate(whole: Workload, joint: Workload) -> bool:
    """Whether to integrate α out of a Gaussian model, which takes the `whole` elimination, or to sample it jointly."""
    return whole.without_rows().seconds <= _CHEAP_GRADIENT + _GRADIENTS_SAVED * joint.seconds


def factor_to_rotate(model: Model) -> int | None:
    """The number of a factor whose levels are densely related, if it is worth rotating them into independent ones.

    That takes a Gaussian response, whose curvatures keep their ratios. Each rotated effect is joined to all the effects
    of the other factors, so those must be much fewer.
    """
    if not model.parameters.family.is_quadratic or model.errors is not None:
        return None
    effects = sum(factor.levels * factor.width for factor in model.factors)
    for number, (factor, term) in enumerate(zip(model.factors, model.parameters.variance.terms, strict=True)):
        is_dense = isinstance(term.among, KnownPrecision) and term.among.lower.nnz > _DENSE_RELATIONS * factor.levels**2
        is_most = factor.width == 1 and factor.levels >= 2 * (effects - factor.levels)
        if is_dense and is_most and model.rows * factor.levels <= _MOST_ROTATED_ENTRIES:
            return number
    return None


def seconds_per_gradient(model: Model) -> float:
    """Estimate the seconds of one gradient, usually to within a factor of two, without building anything.

    A transition takes about 5 gradients for a Gaussian response, and 10 to 30 for others.
    """
    if (rotated := factor_to_rotate(model)) is not None:
        return _rotated_workload(model, model.factors[rotated].levels).seconds
    terms = model.parameters.variance.terms
    ordered = sorted(zip(model.factors, terms, strict=True), key=lambda pair: -pair[0].levels)
    whole = _workload(model, ordered, 0)
    if model.errors is not None:
        return whole.without_rows().seconds + error_seconds(model)
    joint = whole
    for number, (factor, term) in enumerate(ordered):
        if term.among is not None or not should_freeze(factor.levels, joint):
            break
        joint = _workload(model, ordered, number + 1)
    if model.parameters.family.is_quadratic and should_integrate(whole, joint):
        return whole.without_rows().seconds
    return joint.seconds + model.rows * model.parameters.family.plain.series_seconds


def row_evaluations(model: Model) -> int:
    """The rows, counted once for each predictor, since that is about how their likelihood's cost grows."""
    predictors = model.parameters.predictors
    return model.rows * (1 if predictors is None else len(predictors.names))


def error_seconds(model: Model) -> float:
    """What correlated errors add to a gradient: the weights of their precision, and the cross-products of each."""
    assert model.errors is not None
    pairs = len(model.errors.entries.row)
    weights = model.errors.weight_count
    columns = model.X.nnz / model.rows + sum(factor.width for factor in model.factors) + 1.0
    size = model.X.shape[1] + sum(factor.levels * factor.width for factor in model.factors) + 1.0
    products = min(pairs * columns**2, weights * size * min(size / 2, 2.0 * columns))
    return _ERROR_WEIGHT * weights + _ENTRY * products


def _workload(model: Model, ordered: list[tuple[Factor, RandomTerm]], frozen: int) -> Workload:
    """Guess the pattern of the elimination, in which the first `frozen` factors make no updates.

    A column reaches one level of each later factor in which its own is nested. The first factor's also reach a level
    of each crossed factor for each of their rows. Those crossed factors end up fully joined. So is the border of
    fixed effects and smooths, which every column reaches.
    """
    fixed = model.X.shape[1]
    border = fixed + 1.0 + sum(factor.width for factor, _ in ordered if factor.levels == 1)
    entries = listed_updates = panel_updates = panel_entries = 0.0
    dense_size = moving_dense_size = fixed + 1.0
    is_crossed = [False] * len(ordered)
    for number, (factor, term) in enumerate(ordered):
        full_levels = factor.levels if is_crossed[number] else _core_levels(term)
        dense_size += full_levels * factor.width
        if number >= frozen:
            moving_dense_size += full_levels * factor.width
        if is_crossed[number]:
            continue
        if term.among is None:
            length = factor.width + min(fixed, model.X.nnz / factor.levels) + 1.0
        else:  # a related level also reaches two others, and through them every fixed effect
            length = 3 * factor.width + fixed + 1.0
        for later, (other, _) in enumerate(ordered[number + 1 :], number + 1):
            is_crossed[later] = is_crossed[later] or not _is_nested(factor, other)
            length += other.width * (min(model.rows / factor.levels, other.levels) if is_crossed[later] else 1)
        columns = (factor.levels - full_levels) * factor.width
        entries += columns * length
        if number >= frozen:
            shared = min(length, border)
            listed_updates += columns * (length**2 - shared**2) / 2
            panel_updates += columns * shared**2 / 2
            panel_entries += columns * shared
    return Workload(
        rows=row_evaluations(model),
        has_family_parameters=bool(model.parameters.variance.auxiliary),
        design_entries=model.X.nnz + model.rows * sum(factor.width for factor in model.factors),
        unknowns=fixed + sum(factor.levels * factor.width for factor in model.factors),
        entries=entries + dense_size**2 / 2,
        listed_updates=listed_updates,
        panel_updates=panel_updates + moving_dense_size**3 / 6,
        panel_entries=panel_entries + moving_dense_size**2 / 2,
    )


def _rotated_workload(model: Model, levels: int) -> Workload:
    """The workload where so many independent effects each reach all the other unknowns, and α is integrated out."""
    unknowns = model.X.shape[1] + sum(factor.levels * factor.width for factor in model.factors)
    border = unknowns - levels + 1.0
    entries = levels * border + border**2 / 2
    return Workload(
        rows=0,
        has_family_parameters=True,
        design_entries=0.0,
        unknowns=unknowns,
        entries=entries,
        listed_updates=0.0,
        panel_updates=levels * border**2 / 2 + border**3 / 6,
        panel_entries=entries,
    )


def _core_levels(term: RandomTerm) -> float:
    """How many levels a term's own prior leaves fully joined. A series or a tree leaves none."""
    if term.among is None:
        return 0.0
    extra_ties = max(term.among.ties - term.among.levels, 0)
    return min(_CORE_BY_TIE * extra_ties, term.among.levels - term.among.hidden)


def _is_nested(inner: Factor, outer: Factor) -> bool:
    """Whether each level of `inner` lies in one level of `outer`, as far as the first rows show."""
    inner_codes = inner.codes[:_NESTING_ROWS]
    outer_codes = outer.codes[:_NESTING_ROWS]
    owners = np.empty(inner.levels, outer_codes.dtype)
    owners[inner_codes] = outer_codes
    return bool((owners[inner_codes] == outer_codes).all())
