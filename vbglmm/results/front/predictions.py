"""The methods of `Fit` that give something for each row: predictions and simulations."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm.errors import VbglmmError, check_choice
from vbglmm.families.support import Unordered
from vbglmm.families.wrappers.correlated import RESIDUAL
from vbglmm.families.wrappers.several import Several
from vbglmm.formula import Design, GroupChoice, MembershipSpecification, Table, scores_of, take_rows
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.independent import PRIOR
from vbglmm.results.intervals import make_generator, summarise, table_draws, tail_probabilities
from vbglmm.results.means.reference_grid import group_columns, has_members
from vbglmm.results.parts import by_part, has_links, part_of, side_by_side
from vbglmm.results.predict import simulation
from vbglmm.results.predict.by_row import PARAMETER_KINDS, check_parameter_kind, depends_on_effects
from vbglmm.results.predict.categories import levels_of
from vbglmm.results.predict.chosen_terms import ChosenTerms, read_effects
from vbglmm.results.predict.drawn_moments import drawn_moments
from vbglmm.results.predict.errors import Seen, depends_on_sigma, require_scales
from vbglmm.results.predict.joint import uses_joint_draws
from vbglmm.results.predict.responses import missing_responses, with_fitted_responses
from vbglmm.results.predict.retransformation import Retransformation
from vbglmm.results.predict.row_draws import RowDraws, summarise_missing_visits
from vbglmm.results.state import FitState

if TYPE_CHECKING:
    from vbglmm.results.predict.moments import PredictorMoments

_ROWS_AT_ONCE = 500  # whose draws of a few responses take about 100 MB


class PredictionMethods(FitState):
    """Predictions and simulations."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_moments", "_table")}

    @cached_property
    def _moments(self) -> PredictorMoments | None:
        from vbglmm.results.predict.moments import PredictorMoments  # keeps Numba out of `import vbglmm`

        if uses_joint_draws(self._posterior, self.nobs):
            return None
        assert isinstance(self._posterior, MixturePosterior)
        return PredictorMoments(self._posterior)

    def _predict(
        self, design: Design, kind: str, effects: str, prob: float, seed: int, back: Retransformation | None = None
    ) -> pd.DataFrame:
        from vbglmm.results.predict.predictor import Predictor  # keeps Numba out of `import vbglmm`

        has_smooth = any(grouping.is_smooth for grouping in self._specification.groupings)
        uses_effects = depends_on_effects(self._parameters, kind) and (effects == "conditional" or has_smooth)
        moments = self._moments or drawn_moments(self._posterior, self.nobs, uses_effects=uses_effects)
        predictor = Predictor(self._posterior, moments, seed, uses_effects)
        return predictor.predict(design, kind, effects, tail_probabilities(prob), back)

    def _retransformation(self) -> Retransformation:
        return Retransformation.of(self._specification, self._rows.data if isinstance(self._rows, Design) else None)

    def _design_of(
        self, newdata: Any, groups: GroupChoice | ChosenTerms, offset: Any = None, weights: Any = None
    ) -> Design:
        if isinstance(groups, ChosenTerms):
            if newdata is None:
                return groups.restrict(self._design_of(None, True, offset, weights))
            return groups.replay(newdata, offset, weights)
        if newdata is not None:
            return self._specification.replay(newdata, groups=groups, offset=offset, weights=weights)
        if offset is not None or weights is not None:
            raise VbglmmError("offset= and weights= describe new data, so they need newdata too.")
        return self.design

    def predict(
        self,
        newdata: Any = None,
        *,
        kind: str = "mean",
        effects: str | Sequence[str] = "conditional",
        scale: str = "model",
        prob: float = 0.95,
        offset: Any = None,
        weights: Any = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Predictions on the index of `newdata`, or of the fitted data. A row with a missing input gets NaN.

        `kind` is "link", "mean" (with any zeros, and a probability for a binomial), "response" (a new observation),
        "zero" (the probability that `zero=` or `hurdle=` models) or "dispersion" (the family's scale). With `effects`
        "conditional", a known group has its own effects and an unseen one's are integrated over; "marginal" treats
        every group as unseen; "zero" sets the effects to zero. Random terms, as in "~(1 | school)", or a list of
        grouping factors, use those effects and set the others to zero. `scale="original"` undoes a transformation of
        the response, such as log(y). `offset` and `weights` stand in for the arguments of `fit` when those were arrays.

        For a response with levels, "mean" gives each one's probability: every column becomes a table, by level. So it
        does for several responses, and for the "link" of categories. The "response" of a missing Gaussian one is given
        its row's others.

        Under `residual=`, the "response" at a known group's missing visit is conditional on its fitted rows.
        In `draws`, the rows of one unseen group share its new effects.
        """
        check_choice("kind", kind, ("link", "mean", "response", *PARAMETER_KINDS))
        check_choice("scale", scale, ("model", "original"))
        arguments = {"kind": kind, "effects": effects, "scale": scale, "prob": prob, "draws": draws, "seed": seed}
        predicted = self._predict_each(newdata, offset=offset, weights=weights, **arguments)  # type: ignore[arg-type]
        if kind == "response" and isinstance(self._parameters.family, Several):
            return self._predict_together(predicted, newdata, effects, scale, prob, draws, seed)
        return predicted

    def _predict_together(
        self,
        apart: pd.DataFrame,
        newdata: Any,
        effects: str | Sequence[str],
        scale: str,
        prob: float,
        draws: int | None,
        seed: int,
    ) -> pd.DataFrame:
        """New observations of several responses, from those of each `apart`. Draws and missing ones need them all."""
        chosen = read_effects(self._specification, effects)
        rows = self.design.source if newdata is None else newdata
        design = self._design_of(rows, self._reads_groups(rows, chosen, is_joint=True))
        if newdata is None:
            design = with_fitted_responses(design, self.design)
        choice = chosen if isinstance(chosen, str) else "conditional"
        backs = self._retransformations(scale)
        if draws is not None:
            together = RowDraws(self._shared(draws, seed), design, "response", choice, None).frame()
            values = together.to_numpy().reshape(draws, -1, len(backs))
            return pd.DataFrame(_each_back(backs, values).reshape(draws, -1), columns=together.columns)
        if (is_missing := missing_responses(design)) is None or self.diagnostics["method"] == PRIOR:
            return apart
        shared = self._shared(table_draws(self._posterior, self._posterior.effect_count), seed)
        summaries = apart.to_numpy(copy=True).reshape(len(apart), -1, len(backs))
        incomplete = np.flatnonzero(is_missing.any(axis=1))
        for some in np.array_split(incomplete, len(incomplete) // _ROWS_AT_ONCE + 1):
            together = RowDraws(shared, take_rows(design, some), "response", choice, None).frame()
            values = _each_back(backs, together.to_numpy().reshape(shared.count, len(some), -1))
            row, response = np.nonzero(is_missing[some])
            summary = summarise(values[:, row, response].T, tail_probabilities(prob))
            summaries[np.flatnonzero(design.kept)[some[row]], :, response] = summary
        return pd.DataFrame(summaries.reshape(apart.shape), apart.index, apart.columns)

    def _retransformations(self, scale: str) -> list[Retransformation]:
        """That of each of several responses, to this scale."""
        names = self._parameters.family.predictor_names
        return [
            part_of(self, name)._retransformation() if scale == "original" else Retransformation() for name in names
        ]

    @by_part(side_by_side, has_links)
    def _predict_each(
        self,
        newdata: Any,
        *,
        kind: str,
        effects: str | Sequence[str],
        scale: str,
        prob: float,
        offset: Any,
        weights: Any,
        draws: int | None,
        seed: int,
    ) -> pd.DataFrame:
        """`predict`, for one response."""
        if kind not in ("link", "mean") or scale != "model":
            self._require_response(f'kind="{kind}" with scale="{scale}"')
        if kind == "response" and isinstance(self._parameters.family.support, Unordered):
            raise VbglmmError(
                'Categories have no mean or interval. Use kind="mean" for their probabilities, or simulate().'
            )
        if kind in PARAMETER_KINDS:
            check_parameter_kind(self._posterior.parameters.family, kind, scale)
        effects = effects if depends_on_effects(self._parameters, kind) else "zero"
        if scale == "original" and kind == "link" and not self._posterior.parameters.family.link.is_linear:
            raise VbglmmError(f'kind="link" is on the {self.link} scale. For scale="original", use kind="mean".')
        chosen = read_effects(self._specification, effects)
        groups = self._reads_groups(newdata, chosen, is_joint=draws is not None)
        back = self._retransformation() if scale == "original" else None
        design = self._design_of(newdata, groups, offset, weights)
        if newdata is None and design.dropped:
            # A row that lacked only its response can be predicted, unless the model cannot read its covariates.
            with contextlib.suppress(VbglmmError):
                whole = self._design_of(design.source, self._reads_groups(design.source, chosen, is_joint=False))
                design = design if np.isnan(whole.columns.get(RESIDUAL, 0.0)).any() else whole
        if kind in ("response", "dispersion") or (kind == "mean" and depends_on_sigma(self._parameters, back)):
            require_scales(self._parameters, design)
        choice = chosen if isinstance(chosen, str) else "conditional"
        seen = self._seen(design, chosen) if kind == "response" else None
        if draws is not None:
            return RowDraws(self._shared(draws, seed), design, kind, choice, back, seen).frame()
        predicted = self._predict(design, kind, choice, prob, seed, back)
        if seen is not None:
            shared = self._shared(table_draws(self._posterior, self._posterior.effect_count), seed)
            positions = np.flatnonzero(design.kept)[seen.rows]
            is_estimable = predicted["mean"].notna().to_numpy()[positions]
            summary = summarise_missing_visits(shared, design, seen, back, tail_probabilities(prob))
            predicted.iloc[positions[is_estimable]] = summary[is_estimable]
        return predicted

    def _seen(self, design: Design, effects: str | ChosenTerms) -> Seen | None:
        """The fitted rows on which new observations depend, if any do. The prior has seen none."""
        if effects != "conditional" or self.diagnostics["method"] == PRIOR:
            return None
        return Seen.of(design, self._rows_if_held, self._copies > 1)

    def _reads_groups(self, newdata: Any, chosen: str | ChosenTerms, *, is_joint: bool) -> GroupChoice | ChosenTerms:
        """Whose columns to read. A marginal prediction needs them only for joint draws, and for members' weights."""
        if isinstance(chosen, ChosenTerms) or chosen != "marginal" or newdata is None:
            return chosen if isinstance(chosen, ChosenTerms) else chosen == "conditional"
        table = Table(newdata)

        def is_read(number: int) -> bool:
            if isinstance(self._specification.groupings[number], MembershipSpecification):
                return has_members(self._specification, number, table)
            return is_joint and all(name in table for name in group_columns(self._specification, [number]))

        return frozenset(filter(is_read, range(len(self._specification.groupings))))

    @by_part(side_by_side)
    def fitted(self) -> Any:
        """Each fitted row's posterior mean of μ, on the data's index, with NaN for a dropped row.

        It is a series, or a table with a column for each of several responses or for each category's probability.
        """
        mean = self._predict(self.design, "mean", "conditional", 0.95, 0)["mean"]
        if isinstance(self._parameters.family.support, Unordered):
            return mean
        levels = levels_of(self._specification)
        return (mean if levels is None else mean @ scores_of(levels)).rename("fitted")

    def simulate(
        self,
        n: int = 1,
        newdata: Any = None,
        *,
        effects: str | Sequence[str] = "marginal",
        scale: str = "model",
        offset: Any = None,
        weights: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """`n` new responses, as columns `sim_1`, `sim_2` and so on, each from its own posterior draw.

        As in lme4, every group gets new effects by default, which its rows share. Grouping factors that
        `effects` names keep their own, and the others get new ones. The rest is as in `predict`. With several
        responses or counts of categories, each column is a table of those.
        """
        self._require_response("simulate()")
        check_choice("scale", scale, ("model", "original"))
        chosen = read_effects(self._specification, effects)
        if newdata is not None and chosen != "zero":
            simulation.check_groups(self._specification, Table(newdata))
        design = self._design_of(newdata, chosen != "zero", offset, weights)
        each = chosen if isinstance(chosen, str) else chosen.by_factor()
        fitted = self.design if newdata is None else None
        arguments = check_count("n", n), make_generator(seed), fitted, self._seen(design, chosen)
        values = simulation.simulate(self._posterior, design, each, *arguments)
        if isinstance(self._parameters.family, Several):
            return simulation.as_frame(design, _each_back(self._retransformations(scale), values))
        return simulation.as_frame(design, self._retransformation()(values) if scale == "original" else values)


def _each_back(backs: list[Retransformation], values: Floats) -> Floats:
    """Values of several responses, (..., K), each taken back in its own way."""
    return np.stack([back(values[..., number]) for number, back in enumerate(backs)], axis=-1)
