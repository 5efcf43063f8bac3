"""The draws behind `draws=n`, which are the same in every table for one n and one seed.

So each part has a stream of random numbers to itself, and the effects are drawn in batches whose sizes depend on the
posterior alone. A group that the fit did not see gets effects that depend on the seed and on its own label.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.formula import Design, texts
from vbglmm.model import Parameters, linear_predictor
from vbglmm.model.build import build_model
from vbglmm.posterior import Posterior
from vbglmm.results.intervals import make_generator
from vbglmm.results.predict.by_row import RowParameters
from vbglmm.results.predict.rows import Keys, PredictorRows

_EFFECTS_AT_ONCE = 1 << 22
_STRIDE = np.uint64(0x9E3779B97F4A7C15)  # SplitMix's step between the numbers that it scrambles


@dataclass(frozen=True)
class DrawBatch:
    """A `span` of the draws: β (n, p), θ (n, d), and each factor's effects (levels, u, n), if those were wanted.

    With no `seed`, the effects of unseen groups are zero.
    """

    parameters: Parameters
    span: slice
    beta: Floats
    theta: Floats
    effects: list[Floats]
    seed: int | None

    @classmethod
    def at_means(cls, posterior: Posterior, *, with_effects: bool) -> "DrawBatch":
        """One draw, with everything at its posterior mean."""
        theta, weights = posterior.theta_sample
        effects = [own.mean[:, :, None] for own in posterior.effect_moments()] if with_effects else []
        beta = posterior.fixed_marginals().mean
        return cls(posterior.parameters, slice(0, 1), beta[None], (weights @ theta)[None], effects, None)

    def __len__(self) -> int:
        return len(self.beta)

    def parts(self, size: int) -> Iterator["DrawBatch"]:
        """The same draws, so many at a time."""
        for start in range(0, len(self), size):
            own = slice(start, min(start + size, len(self)))
            span = slice(self.span.start + own.start, self.span.start + own.stop)
            effects = [each[:, :, own] for each in self.effects]
            yield replace(self, span=span, beta=self.beta[own], theta=self.theta[own], effects=effects)

    @cached_property
    def auxiliary(self) -> Floats:
        """The family's parameters, (k, n)."""
        return self.parameters.variance.auxiliary_values(self.theta)

    @cached_property
    def roots(self) -> list[Floats]:
        """By factor, a root of the covariance of a level's effects, (n, u, u)."""
        return self.parameters.variance.user_roots(self.theta)

    @cached_property
    def covariances(self) -> list[Floats]:
        """By factor, the covariance of a level's effects, (n, u, u)."""
        return [root @ root.transpose(0, 2, 1) for root in self.roots]

    @cached_property
    def _beta_by_column(self) -> Floats:
        return np.ascontiguousarray(self.beta.T)

    def row_parameters(self, columns: Mapping[str, Floats]) -> RowParameters:
        """The family's parameters in the rows that have these columns."""
        return RowParameters.of(self.parameters.family, self.auxiliary, columns)

    def predictor(self, rows: PredictorRows) -> Floats:
        """The rows' η, (rows, n), with the effects of known groups, and those of the unseen ones that have `keys`."""
        terms = [(*rows.known(number), self.effects[number]) for number in rows.fitted_factors()]
        for number, values in rows.unseen() if self.seed is not None else ():
            if number in rows.keys:
                groups, codes = np.unique(np.maximum(-1 - rows.codes[number], 0), return_inverse=True)
                terms.append((codes, values, self._new_effects(number, rows.keys[number][groups])))
        return linear_predictor(rows.X, self._beta_by_column, rows.offset, terms)

    def _new_effects(self, number: int, keys: Keys) -> Floats:
        """Independent effects, (groups, u, n), for the groups of a factor that have these keys."""
        root = self.roots[number]
        width = root.shape[1]
        stream = np.random.SeedSequence([self.seed or 0, number]).generate_state(width, np.uint64)
        steps = _STRIDE * np.arange(self.span.start, self.span.start + len(self), dtype=np.uint64)
        counters = keys[:, None, None] + stream[:, None] + steps
        bits = pd.util.hash_array(counters.ravel()).reshape(counters.shape)
        normal = special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52)
        return np.asarray(np.einsum("sij,gjs->gis", root, normal))


def labelled_rows(design: Design, effects: str | Sequence[str], drawn: Sequence[int]) -> PredictorRows:
    """`PredictorRows.of`, with the keys from which the unseen groups of the factors numbered `drawn` get effects."""
    rows = PredictorRows.of(design, effects)
    keys = {}
    for number in drawn:
        grouping = design.groupings[number]
        labels = [*(texts(grouping.levels) if number in rows.marginal else ()), *texts(grouping.unseen)]
        if labels:
            keys[number] = pd.util.hash_array(np.array(labels, dtype=object))
    return replace(rows, keys=keys)


@dataclass(frozen=True)
class SharedDraws:
    """`count` draws from a posterior. With the `fitted` rows, the effects can also be held against their response.

    Draws that are `for_curves` serve a summary that reads no effects but the smooths'. Those are not the shared ones.
    """

    posterior: Posterior
    count: int
    seed: int
    fitted: Design | None = None
    for_curves: bool = False

    def population(self) -> DrawBatch:
        """All the draws of β and θ."""
        beta, theta = self.posterior.draw_population(self.count, make_generator(self.seed))
        return DrawBatch(self.posterior.parameters, slice(0, self.count), beta, theta, [], self.seed)

    def batches(self, *, with_effects: bool, most: int | None = None) -> Iterator[DrawBatch]:
        """The same draws a few at a time, so that the effects, if they are wanted, take little memory.

        With effects, they end after the first `most`.
        """
        posterior = self.posterior
        count = self.count if most is None else min(self.count, most)
        if not with_effects:
            yield self.population()
            return
        if count > posterior.distinct_joint_draws and not posterior.has_effects_at_every_draw:
            kept = int(posterior.distinct_joint_draws)
            raise VbglmmError(
                f"This fit has so many random effects that it kept only {kept:,} draws of them. Use draws={kept} or "
                "fewer."
            )
        model = None if self.fitted is None else build_model(self.fitted, posterior.parameters)
        draw = posterior.draw_curves if self.for_curves else posterior.draw_joint
        draws = draw(self.count, make_generator(self.seed), model)
        step = max(_EFFECTS_AT_ONCE // max(posterior.effect_count, 1), 1)
        for start in range(0, count, step):
            span = slice(start, min(start + step, count))
            effects = [np.ascontiguousarray(np.moveaxis(own, 0, -1)) for own in draws.effects(span)]
            yield DrawBatch(posterior.parameters, span, draws.beta[span], draws.theta[span], effects, self.seed)


def draws_frame(values: Floats, labels: pd.Index) -> pd.DataFrame:
    """A row for each draw and a column for each label, from `values`, (labels, draws)."""
    return pd.DataFrame(values.T, columns=labels, copy=False)
