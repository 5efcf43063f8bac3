"""The errors of new observations under `residual=`: correlated within groups, and given any visits that were seen."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Booleans, Floats, Integers, distinct_rows, match_rows
from vbglmm.errors import DataError, VbglmmError
from vbglmm.families.wrappers.correlated import ARM, GROUP, RESIDUAL, TIME, Correlated
from vbglmm.formula import Design, list_rows, listing, take_rows
from vbglmm.model import Parameters
from vbglmm.model.errors import Errors
from vbglmm.results.predict.retransformation import Retransformation
from vbglmm.results.predict.rows import PredictorRows

_NAMED_ROWS = 5


def _refuse(design: Design, is_faulty: Booleans, problem: str, advice: str) -> None:
    if is_faulty.any():
        shown = [str(label) for label in design.index[design.kept][is_faulty][:_NAMED_ROWS]]
        raise DataError(f"{problem} in {list_rows(shown, int(is_faulty.sum()))}. {advice}")


def _refuse_unknown(design: Design, is_faulty: Booleans, place: int) -> None:
    """Refuse rows that do not say their time or their arm."""
    residual = design.specification.residual
    assert residual is not None
    node, levels = (residual.term.time, residual.visits) if place == TIME else (residual.term.by, residual.arms)
    assert node is not None or not is_faulty.any()
    known = "whole numbers" if residual.term.kind == "ar1" else "numbers or dates"
    problem = f"This depends on {residual.term.name}, and {node and node.name!r} is absent, missing or unknown"
    _refuse(design, is_faulty, problem, f"It takes {known if levels is None else listing(levels)}.")


def depends_on_sigma(parameters: Parameters, back: Retransformation | None) -> bool:
    """Whether a mean does, as a lognormal's does, and any that is taken `back` through a curve."""
    return parameters.family.has_shifted_mean or (back is not None and back.affine is None)


def require_scales(parameters: Parameters, design: Design) -> None:
    """Refuse new rows that do not say which `sigma` is theirs."""
    family = parameters.family
    if isinstance(family, Correlated) and len(family.sigmas) > 1:
        _refuse_unknown(design, np.isnan(design.columns[RESIDUAL][:, ARM]), ARM)
        _refuse_unknown(design, np.isnan(family.sigma_numbers(design.columns)), TIME)


@dataclass(frozen=True)
class Seen:
    """The fitted rows on which the errors of some new `rows` are conditioned, since those are their missing visits.

    `fitted` has all the rows of their groups.
    """

    rows: Integers
    fitted: Design

    @classmethod
    def of(cls, design: Design, fitted: Design | None, is_pooled: bool) -> "Seen | None":
        """None if no row of the design is a missing visit. `fitted` is None for a fit that does not hold its rows."""
        residual = design.specification.residual
        if residual is None or design is fitted:
            return None
        where = design.columns[RESIDUAL]
        advice = 'For a new group, use effects="marginal".'
        problem = f"A new observation depends on its group under {residual.term.name}, which is absent or missing"
        _refuse(design, np.isnan(where[:, GROUP]), problem, advice)
        is_known = where[:, GROUP] < (np.inf if residual.groups is None else len(residual.groups))
        if not is_known.any():
            return None
        if fitted is None:
            raise VbglmmError(
                f"Under {residual.term.name}, a known group's new observation depends on its fitted rows, and this fit "
                f"does not hold them. {advice}"
            )
        _refuse_unknown(design, is_known & np.isnan(where[:, TIME]), TIME)
        own = fitted.columns[RESIDUAL]
        if is_pooled and residual.groups is not None:  # its groups are numbered again for each imputation
            own = own[own[:, GROUP] < len(residual.groups)]
        rows = np.flatnonzero(is_known)
        rows = rows[match_rows(where[rows][:, [GROUP, TIME]], own[:, [GROUP, TIME]]) < 0]
        if not len(rows):
            return None
        if is_pooled:
            raise VbglmmError(
                f"A missing visit depends on the visits that were seen, which differ by imputation. Predict it from "
                f"each imputation's own fit. {advice}"
            )
        arms = np.empty(int(own[:, GROUP].max()) + 1)
        arms[own[:, GROUP].astype(np.intp)] = own[:, ARM]
        has_moved = np.zeros(len(where), dtype=bool)
        has_moved[rows] = where[rows, ARM] != arms[where[rows, GROUP].astype(np.intp)]
        _refuse(design, has_moved, "by = in residual= is not that of the group's fitted rows", advice)
        return cls(rows, take_rows(fitted, np.flatnonzero(np.isin(own[:, GROUP], where[rows, GROUP]))))

    def errors(self, parameters: Parameters, beta: Floats, effects: list[Floats]) -> Floats:
        """Those of the fitted rows, (m, N), at draws of β, (p, N), and of each factor's effects, (levels, u, N)."""
        eta = PredictorRows.of(self.fitted).predictor(beta, effects)
        return np.asarray(parameters.family.normal_rows(self.fitted.response).targets[:, None] - eta)


def _errors_of(parameters: Parameters, columns: Mapping[str, Floats], weights: Floats | None) -> Errors:
    assert isinstance(parameters.family, Correlated)
    return Errors(parameters.family, parameters.variance, columns, weights)


class NewErrors:
    """Those of the rows of a design, which have these `weights`. A row that names no group is independent of all."""

    def __init__(self, parameters: Parameters, design: Design, weights: Floats, seen: Seen | None) -> None:
        require_scales(parameters, design)
        where = design.columns[RESIDUAL].copy()
        is_alone = np.isnan(where[:, GROUP])
        for place in (TIME, ARM):
            _refuse_unknown(design, ~is_alone & np.isnan(where[:, place]), place)
        where[is_alone, GROUP] = -1.0 - np.arange(is_alone.sum())
        self._parameters = parameters
        self._design = design
        self._columns = {**design.columns, RESIDUAL: np.nan_to_num(where)}
        self._weights = weights
        self._seen = seen

    def _some(self, rows: Integers) -> Errors:
        return _errors_of(self._parameters, {key: own[rows] for key, own in self._columns.items()}, self._weights[rows])

    def forecast(self, theta: Floats, seen_errors: Floats | None) -> tuple[Floats, Floats]:
        """The mean and the SD of the error at each missing visit, (rows, N), given those of the rows that were seen."""
        assert self._seen is not None and seen_errors is not None
        fitted = self._seen.fitted
        of_seen = _errors_of(self._parameters, fitted.columns, fitted.weights)
        return of_seen.forecast(theta, seen_errors, self._some(self._seen.rows))

    def draw(self, theta: Floats, seen_errors: Floats | None, generator: np.random.Generator) -> Floats:
        """Joint draws, (n, N). The rows at visits that were seen are a fresh series for their group."""
        where = self._columns[RESIDUAL]
        first, kinds = distinct_rows(where[:, [ARM, GROUP, TIME]])
        is_repeated = first[kinds] != np.arange(len(where))
        advice = "Joint draws need each group at each time once. Give other groups labels of their own."
        _refuse(self._design, is_repeated, "The new data have a repeated visit of residual=", advice)

        errors = np.empty((len(where), len(theta)))
        fresh = np.arange(len(where)) if self._seen is None else np.setdiff1d(range(len(where)), self._seen.rows)
        if len(fresh):
            errors[fresh] = self._some(fresh).colour(theta, generator.standard_normal((len(fresh), len(theta))))
        if self._seen is not None:
            assert seen_errors is not None
            # A draw from the prior, moved by its regression on what it missed at the visits that were seen.
            rows, fitted = self._seen.rows, self._seen.fitted
            columns = {key: np.concatenate([own[rows], fitted.columns[key]]) for key, own in self._columns.items()}
            weights = np.append(self._weights[rows], np.ones(len(seen_errors)) * fitted.response.weight)
            normal = generator.standard_normal((len(weights), len(theta)))
            drawn = _errors_of(self._parameters, columns, weights).colour(theta, normal)
            errors[rows] = drawn[: len(rows)] + self.forecast(theta, seen_errors - drawn[len(rows) :])[0]
        return errors
