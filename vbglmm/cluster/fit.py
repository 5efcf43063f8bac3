"""The `Fit` of a Dask DataFrame."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any

import dask.dataframe as dd
import pandas as pd

from vbglmm.cluster.crossval import score_on_dask
from vbglmm.cluster.prediction import Question, as_frame, predict_by_piece, predict_in_place
from vbglmm.cluster.reading.division import Groups, all_levels
from vbglmm.cluster.reading.source import partitions
from vbglmm.cluster.store import refit_frames
from vbglmm.cluster.stored import Origin, StoredEffects, piece_fit, with_effects
from vbglmm.crossval.scores import Scoring
from vbglmm.errors import VbglmmError
from vbglmm.formula import Specification, Table, is_lazy, scores_of
from vbglmm.options import Options
from vbglmm.pieces.effects import merge_effects
from vbglmm.pieces.partition import count_pieces
from vbglmm.posterior import MixturePosterior, Posterior
from vbglmm.posterior.effects import Effects
from vbglmm.results.comparison import LPDS
from vbglmm.results.fit import Fit
from vbglmm.results.intervals import tail_probabilities
from vbglmm.results.predict.categories import levels_of
from vbglmm.results.predict.chosen_terms import read_effects
from vbglmm.results.state import AbsentRows, FitState

GATHERED_EFFECTS = 200_000  # up to this many come here when the fit ends, and nothing stays on the cluster


def _from_outline(member: Any) -> Any:
    """A method or property of `Fit` that needs no random effects, and so must not gather them."""
    if isinstance(member, property):
        return property(_from_outline(member.fget), doc=member.__doc__)
    return wraps(member)(lambda self, *arguments, **keywords: member(self._outline, *arguments, **keywords))


class DaskFit(Fit):
    """A `Fit` whose rows stay in their Dask DataFrame.

    Many random effects stay in their pieces. `ranef` and `predict` then work there, and any other method that needs the
    effects gathers them first.
    """

    def __init__(
        self, rows: AbsentRows, posterior: MixturePosterior, options: Options, stored: StoredEffects, origin: Origin
    ) -> None:
        """`posterior` has the effects of one piece."""
        self._rows, self._options, self._origin = rows, options, origin
        self._stored: StoredEffects | None = stored
        # The outline's effects serve only to count the groups.
        counted = replace(posterior.effects, pattern=replace(posterior.effects.pattern, shapes=stored.shapes))
        self._outline = Fit(design=rows, posterior=replace(posterior, effects=counted), options=options)
        if sum(levels * width for levels, width in stored.shapes) <= GATHERED_EFFECTS:
            self._outline = self._gathered

    @cached_property
    def _gathered(self) -> Fit:
        assert self._stored is not None
        with self._stored.live_engine().guarded() as engine:
            levels, numbers = all_levels(self._rows.specification, engine.fetch(self._stored.groups))
            fit = with_effects(self._outline, levels, merge_effects(engine.fetch(self._stored.effects), numbers))
        self._stored = None
        return fit

    @property
    def _posterior(self) -> Posterior:  # type: ignore[override]
        return self._gathered._posterior

    @property
    def _specification(self) -> Specification:  # type: ignore[override]
        return self._gathered._specification

    def __reduce__(self) -> tuple[Callable[..., Fit], tuple[()]]:
        """A client cannot be pickled, so a copy is an ordinary fit without rows."""
        fit = self._gathered
        return partial(Fit, design=fit._rows, posterior=fit._posterior, options=fit._options), ()

    formula, family, link = map(_from_outline, (Fit.formula, Fit.family, Fit.link))
    converged, priors, diagnostics = map(_from_outline, (Fit.converged, Fit.priors, Fit.diagnostics))
    log_evidence = _from_outline(Fit.log_evidence)
    summary, fixef, varcorr, vcov = map(_from_outline, (Fit.summary, Fit.fixef, Fit.varcorr, Fit.vcov))
    draws, contrast, ratios = map(_from_outline, (Fit.draws, Fit.contrast, Fit.ratios))
    anova, against_mcmc = map(_from_outline, (Fit.anova, Fit.against_mcmc))
    _parameters, _group_counts = map(_from_outline, (Fit._parameters, Fit._group_counts))

    def _with_posterior(self, posterior: Posterior) -> Fit:
        return self._gathered._with_posterior(posterior)

    def ranef(
        self,
        prob: float = 0.95,
        *,
        reliability: bool = False,
        draws: int | None = None,
        seed: int = 0,
        lazy: bool = False,
    ) -> Any:
        """As `Fit.ranef`. `lazy` gives a Dask DataFrame. Reliabilities and draws gather the effects first."""
        tail_probabilities(prob)
        if lazy and draws is not None:
            raise VbglmmError("draws= gives a pandas DataFrame. Leave out lazy=True.")
        if (stored := self._stored) is None or reliability or draws is not None:
            table = self._gathered.ranef(prob, reliability=reliability, draws=draws, seed=seed)
            return dd.from_pandas(table, npartitions=1) if lazy else table
        task = partial(_piece_ranef, self._population, prob)
        with stored.live_engine().guarded() as engine:
            if lazy:
                return as_frame(engine, engine.keep(task, stored.groups, stored.effects))
            table = pd.concat(engine.gather(task, stored.groups, stored.effects), ignore_index=True)
        by_term = table.groupby(["group", "term"], sort=False)
        return pd.concat([own.sort_values("level") for _, own in by_term], ignore_index=True)

    @property
    def _population(self) -> Fit:
        """The outline without even one piece's effects, to send to the workers."""
        return with_effects(self._outline, [each.levels for each in self._rows.specification.groupings], None)  # type: ignore[arg-type]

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
    ) -> Any:
        """As `Fit.predict`. For the fitted rows, or for a Dask DataFrame, the result is a Dask DataFrame.

        That has the input's partitions and index, and is held by the cluster, or on disk, for as long as it is used.
        """
        chosen = read_effects(self._rows.specification, effects)
        if self._stored and self._stored.division.outer == len(self._rows.specification.groupings):
            _ = self._gathered  # the pieces were made by the groups of residual=, which new rows need not name
        if self._stored and not isinstance(chosen, str):
            outer = self._stored.division.outer
            if not any(mask.any() for mask in chosen.masks):
                effects = "zero"
            elif outer is None or not chosen.masks[outer].any():
                _ = self._gathered  # only the outermost factor tells which piece has a row's effects
        sizes, stored = {"offset": offset, "weights": weights}, self._stored
        arguments: dict[str, Any] = {"kind": kind, "effects": effects, "scale": scale, "prob": prob, "seed": seed}
        lazy = newdata is None or is_lazy(newdata)
        if lazy and draws is not None:
            raise VbglmmError("draws= needs newdata that are in memory. Call .compute() on the rows that you need.")
        if not lazy and (stored is None or draws is not None):
            return self._gathered.predict(newdata, **arguments, **sizes, draws=draws)
        if newdata is None and (offset is not None or weights is not None):
            raise VbglmmError("offset= and weights= describe new data, so they need newdata too.")
        arrays = {f"({name})": each for name, each in sizes.items() if not (each is None or isinstance(each, str))}
        if lazy and arrays:
            raise VbglmmError("With a Dask DataFrame, weights= and offset= must be the names of columns.")
        sizes = {name: f"({name})" if f"({name})" in arrays else each for name, each in sizes.items()}
        names = list(dict.fromkeys([*self._rows.specification.variables, *filter(None, sizes.values())]))
        question = Question(arguments | sizes)
        with (stored.live_engine() if stored else self._origin.engine.renewed()).guarded() as engine:
            if newdata is None:
                parts = self._origin.read(engine).parts
            elif lazy:
                parts = partitions(newdata, names)
            else:
                table = Table(newdata)
                parts = engine.put([table.select([name for name in names if name in table or name in arrays], arrays)])
            if stored is None:
                answers = predict_in_place(engine, self._gathered, question, parts)
            elif effects not in ("marginal", "zero"):
                answers = predict_by_piece(engine, self._population, stored, question, parts)
            else:
                [some] = engine.gather(partial(piece_fit, self._population), stored.groups[:1], stored.effects[:1])
                answers = predict_in_place(engine, some, question, parts)
            return as_frame(engine, answers) if lazy else engine.fetch(answers)[0]

    def _refit_in_pieces(self, count: int) -> Posterior:
        origin, job = self._origin, self._origin.job
        count_pieces(count, job.units)
        job = replace(job, division=replace(job.division, count=count), options=replace(job.options, pieces=count))
        with origin.engine.renewed().guarded() as engine:
            return refit_frames(engine, job, job.division.divide(origin.read(engine)), lambda: None)

    @staticmethod
    def _score(fits: dict[Any, FitState], folds: Any, by: Any, scoring: Scoring) -> dict[Any, LPDS]:
        lazy = {name: (fit._origin, fit._outline._posterior) for name, fit in fits.items() if isinstance(fit, DaskFit)}
        return score_on_dask(lazy, folds, by, scoring)

    def fitted(self) -> Any:
        """Each fitted row's posterior mean of μ, as a Dask Series."""
        predicted, levels = self.predict(), levels_of(self._rows.specification)
        if levels is None:
            return predicted["mean"].rename("fitted")
        terms: Any = sum(
            predicted[f"mean({level})"] * score for level, score in zip(levels, scores_of(levels), strict=True)
        )
        return terms.rename("fitted")


def _piece_ranef(outline: Fit, prob: float, groups: Groups, effects: Effects) -> pd.DataFrame:
    return piece_fit(outline, groups, effects).ranef(prob)
