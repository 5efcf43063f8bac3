"""Holds the priors and the model against the data, by refitting where that is needed. `review/` has the tests."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from vbglmm.driver.approximate import Outcome
from vbglmm.driver.parts import StoredParts
from vbglmm.errors import ApproximationError, DataError, VbglmmError
from vbglmm.findings import Finding, caution, note
from vbglmm.inference.scales import VanishingScaleError
from vbglmm.model import Parameters
from vbglmm.model.build import MakeParameters
from vbglmm.model.widening import FIXED, Widening
from vbglmm.pieces.store import RowStore
from vbglmm.posterior import Posterior
from vbglmm.priors import Priors
from vbglmm.review.conflicts import conflicts_with, default_conflicts, is_shaped_by
from vbglmm.review.identification import Unidentified, describe, find_unidentified
from vbglmm.review.predictors import PosteriorMoments
from vbglmm.review.widening import Proposals, is_kept, subjects, widening_notes

_MAX_WIDENINGS = 3  # of each part of the prior. One is nearly always enough


@dataclass(frozen=True)
class Review:
    """Of a model on some `rows`. `make` gives its parameters under any priors, and `solve` its variational fit."""

    rows: RowStore
    make: MakeParameters
    solve: Callable[[Parameters], Outcome]

    def widen(self, priors: Priors, outcome: Outcome) -> tuple[Outcome, Widening]:
        """Refit with one part of the default priors wider at a time, for as long as the data ask for that."""
        widening = Widening()
        tries = Counter[str]()
        while not priors.is_by_column and (wider := self._widen_once(priors, outcome, widening, tries)) is not None:
            outcome, widening = wider
        return outcome, widening

    def _widen_once(
        self, priors: Priors, outcome: Outcome, widening: Widening, tries: Counter[str]
    ) -> tuple[Outcome, Widening] | None:
        """The first further widening that is worth keeping, if any is. `tries` counts them by part."""
        posterior = outcome.posterior
        default = self.make(Priors(), widening) if priors.overrides else posterior.parameters
        parts = StoredParts.of(self.rows, posterior.parameters)
        proposals = Proposals(
            posterior, PosteriorMoments.of(posterior), priors, widening, default, parts, self.make.spread
        )
        for subject in subjects(posterior.parameters):
            if tries[subject] == _MAX_WIDENINGS or (further := proposals.further(subject)) is None:
                continue
            with suppress(ApproximationError):
                wider = self.solve(self.make(priors, widening + further))
                if is_kept(subject, wider.posterior, posterior):
                    tries[subject] += 1
                    return wider, widening + further
            tries[subject] = _MAX_WIDENINGS
        return None

    def of_priors(
        self, priors: Priors, posterior: Posterior, moments: PosteriorMoments, widening: Widening
    ) -> list[Finding]:
        """A note on each prior that was widened, and a warning of any that the data conflict with."""
        conflicts = []
        if is_shaped_by(priors, posterior):
            with suppress(VbglmmError):  # the user's priors may be all that makes the model computable
                reference, _ = self.widen(Priors(), self.solve(self.make(Priors(), None)))
                conflicts += conflicts_with(reference.posterior, posterior)
        conflicts += default_conflicts(priors, moments, FIXED in widening.predictors)
        return [*map(note, widening_notes(widening)), *map(caution, conflicts)]

    def of_identification(self, moments: PosteriorMoments) -> list[Finding]:
        """One warning of all that the data cannot identify, if there is any."""
        unidentified = self._unidentified(moments)
        return [caution(describe(unidentified))] if unidentified else []

    def explain(self, error: VanishingScaleError, parameters: Parameters) -> DataError:
        """The same refusal, with the rows and the parameters at fault, where those can be named."""
        unidentified = self._unidentified(PosteriorMoments.at(parameters, error.theta))
        return DataError(describe(unidentified)) if unidentified else error

    def _unidentified(self, moments: PosteriorMoments) -> list[Unidentified]:
        parts = StoredParts.of(self.rows, moments.parameters)
        return find_unidentified(
            moments, parts, self.make.specification, self.make.scales.fixed.count, self.make.spread
        )
