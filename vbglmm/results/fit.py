"""`Fit`, the object that users hold."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm.errors import VbglmmError, check_choice, warn
from vbglmm.formula import Design, Table, scores_of
from vbglmm.options import NUTS
from vbglmm.posterior import DrawsPosterior, MixturePosterior, Posterior
from vbglmm.results import comparison, storage
from vbglmm.results.adequacy import checks, residuals
from vbglmm.results.adequacy.quantile_residuals import quantile_residuals
from vbglmm.results.cases import MOST_LISTED, Cases
from vbglmm.results.export import against_mcmc, arviz_data
from vbglmm.results.export.chains import WantedShape
from vbglmm.results.export.exact_draws import exact_draws
from vbglmm.results.intervals import make_generator, table, tail_probabilities
from vbglmm.results.predict import simulation
from vbglmm.results.predict.by_row import PARAMETER_KINDS, check_parameter_kind
from vbglmm.results.predict.categories import as_labels, levels_of
from vbglmm.results.predict.chosen_terms import ChosenTerms, read_effects
from vbglmm.results.predict.joint import uses_joint_draws
from vbglmm.results.predict.retransformation import Retransformation, keeps_units
from vbglmm.results.predict.rows import on_all_rows
from vbglmm.results.state import FitState
from vbglmm.results.summary import Summary, ratio_table, summarise_fit
from vbglmm.results.tables import averages, contrasts, stability
from vbglmm.results.tables.effects import effects_table, group_coefficients
from vbglmm.results.tables.explained import VarianceParts
from vbglmm.results.tables.reference_grid import By, ReferenceGrid
from vbglmm.results.tables.variances import other_parameters
from vbglmm.sampler.settings import TARGET_ACCEPT, Settings

if TYPE_CHECKING:
    from vbglmm.results.predict.moments import PredictorMoments


class Fit(FitState):
    """A fitted model, made by `vbglmm.fit` or `vbglmm.load`.

    Tables have the columns `mean`, `sd`, `lower` and `upper`: the posterior mean and SD, and the ends of the
    equal-tailed interval of probability `prob`. Equal calls give equal results.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_moments"}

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
        uses_effects = kind not in PARAMETER_KINDS and (effects == "conditional" or has_smooth)
        predictor = Predictor(self._posterior, self._moments, seed, uses_effects=uses_effects)
        return predictor.predict(design, kind, effects, tail_probabilities(prob), back)

    def _retransformation(self) -> Retransformation:
        return Retransformation.of(self._specification, self._rows.data if isinstance(self._rows, Design) else None)

    def _design_of(self, newdata: Any, groups: bool | ChosenTerms, offset: Any = None, weights: Any = None) -> Design:
        if isinstance(groups, ChosenTerms):
            if newdata is None:
                return groups.restrict(self._design_of(None, True, offset, weights))
            return groups.replay(newdata, offset, weights)
        if newdata is not None:
            return self._specification.replay(newdata, groups=groups, offset=offset, weights=weights)
        if offset is not None or weights is not None:
            raise VbglmmError("offset= and weights= describe new data, so they need newdata too.")
        return self.design

    def summary(self, prob: float = 0.95, *, priors: bool = False) -> Summary:
        """The estimates in lme4's order, for printing or for a notebook. `priors=True` lists every prior too."""
        return summarise_fit(self, prob, priors)

    def fixef(self, prob: float = 0.95) -> pd.DataFrame:
        """The fixed effects."""
        summary = self._posterior.fixed_marginals().summary(tail_probabilities(prob))
        return table(summary, pd.Index(self._specification.fixed_names)).iloc[self._posterior.parameters.shown]

    def varcorr(self, prob: float = 0.95) -> pd.DataFrame:
        """The SDs and correlations of the random effects, and the family's parameters, such as `sigma` or `zero(x)`."""
        names, summary = other_parameters(self._posterior, tail_probabilities(prob))
        return table(summary, pd.Index(names))

    def ranef(self, prob: float = 0.95) -> pd.DataFrame:
        """The random effects, with a row for each `group`, `term` and `level`."""
        return effects_table(self._specification, self._posterior, self.nobs, tail_probabilities(prob))

    def coef(self) -> dict[str, pd.DataFrame]:
        """By grouping factor, each level's posterior mean coefficients: the fixed effects plus its own."""
        return group_coefficients(self._specification, self._posterior, self._posterior.fixed_marginals().mean)

    def vcov(self) -> pd.DataFrame:
        """The posterior covariance of the fixed effects."""
        names, shown = list(self._specification.fixed_names), self._posterior.parameters.shown
        return pd.DataFrame(self._posterior.fixed_covariance()[shown, shown], names[shown], names[shown])

    def draws(self, n: int = 4000, seed: int = 0) -> pd.DataFrame:
        """Joint draws, with a column for each fixed effect and variance parameter.

        A sampled fit deals out its own in random order, and repeats them only once it has given them all.
        """
        return self._as_draws(*self._posterior.draw_population(check_count("n", n), make_generator(seed)))

    def _as_draws(self, beta: Floats, theta: Floats) -> pd.DataFrame:
        parameters = self._posterior.parameters
        values = parameters.report(beta, parameters.variance.natural(theta))
        return pd.DataFrame(values[:, parameters.order], columns=[parameters.names[k] for k in parameters.order])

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
        seed: int = 0,
    ) -> pd.DataFrame:
        """Predictions on the index of `newdata`, or of the fitted data. A row with a missing input gets NaN.

        `kind` is "link", "mean" (with any zeros, and a probability for a binomial), "response" (a new observation),
        "zero" (the probability that `zero=` or `hurdle=` models) or "dispersion" (the family's scale). With `effects`
        "conditional", a known group has its own effects and an unseen one's are integrated over; "marginal" treats
        every group as unseen; "zero" sets the effects to zero. Random terms, as in "~(1 | school)", or a list of
        grouping factors, use those effects and set the others to zero. `scale="original"` undoes a transformation of
        the response, such as log(y). `offset` and `weights` stand in for the arguments of `fit` when those were arrays.

        For an ordinal response, "mean" gives each level's probability: every column becomes a table, by level.
        """
        check_choice("kind", kind, ("link", "mean", "response", *PARAMETER_KINDS))
        check_choice("scale", scale, ("model", "original"))
        if kind in PARAMETER_KINDS:
            check_parameter_kind(self._posterior.parameters.family, kind, scale)
            effects = "zero"
        if scale == "original" and kind == "link" and not self._posterior.parameters.family.link.is_linear:
            raise VbglmmError(f'kind="link" is on the {self.link} scale. For scale="original", use kind="mean".')
        chosen = read_effects(self._specification, effects)
        groups = chosen if isinstance(chosen, ChosenTerms) else chosen == "conditional"
        back = self._retransformation() if scale == "original" else None
        design = self._design_of(newdata, groups, offset, weights)
        if newdata is None and design.dropped:
            # A row that lacked only its response can be predicted, unless the model cannot read its covariates.
            with contextlib.suppress(VbglmmError):
                design = self._design_of(design.source, groups)
        return self._predict(design, kind, chosen if isinstance(chosen, str) else "conditional", prob, seed, back)

    def fitted(self) -> pd.Series:
        """Each fitted row's posterior mean of μ, on the data's index, with NaN for a dropped row."""
        mean, levels = (
            self._predict(self.design, "mean", "conditional", 0.95, 0)["mean"],
            levels_of(self._specification),
        )
        return (mean if levels is None else mean @ scores_of(levels)).rename("fitted")

    def residuals(self, kind: str | None = None, *, by_case: bool | None = None, seed: int = 0) -> pd.Series:
        """Residuals of the kind "response" (the default for a Gaussian), "pearson" or "deviance" (for the others).

        The kind "quantile" is random, with this `seed`. Under a right model of any family, it is uniform from 0 to 1.
        For a frequency table that holds over its cases, and not over its rows. `by_case=True` gives each case a
        residual of any kind, under its row's label.
        """
        is_plain = self._posterior.parameters.family.is_location and self._specification.bound_formula.survival is None
        kind = ("response" if is_plain else "deviance") if kind is None else kind
        check_choice("kind of residual", kind, (*residuals.KINDS, "quantile"))
        cases = Cases.of(self.design)
        if by_case and cases.is_table and cases.count > MOST_LISTED:
            raise VbglmmError(f"The weights add up to {cases.count:,} cases, too many to list. Use check().")
        if by_case is None and cases.is_table and kind == "quantile":
            warn(
                "The rows are a frequency table, whose quantile residuals are uniform only over its cases. Pass "
                "by_case=True for those, or by_case=False for one case of each row."
            )
        if kind == "quantile":
            design = cases.listed() if by_case else cases.rows
            values = quantile_residuals(self._posterior, self.design, design, make_generator(seed))[0]
        else:
            design = cases.listed() if by_case else self.design
            means = self.fitted().to_numpy()[self.design.kept]
            means = means[cases.row_numbers()] if by_case else means
            values = residuals.residuals_about(self._posterior, design, means, kind)
        return pd.Series(on_all_rows(design, values), design.index, name="residual")

    def check(self, *, seed: int = 0) -> checks.Checks:
        """Posterior predictive checks of dispersion, zeros and outliers, in words, with what to try next."""
        return checks.check(self._posterior, self.design, make_generator(seed))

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
        `effects` names keep their own, and the others get new ones. The rest is as in `predict`.
        """
        check_choice("scale", scale, ("model", "original"))
        chosen = read_effects(self._specification, effects)
        if newdata is not None and chosen != "zero":
            simulation.check_groups(self._specification, Table(newdata))
        design = self._design_of(newdata, chosen != "zero", offset, weights)
        each = chosen if isinstance(chosen, str) else chosen.by_factor()
        fitted = self.design if newdata is None else None
        values = simulation.simulate(self._posterior, design, each, check_count("n", n), make_generator(seed), fitted)
        values = self._retransformation()(values) if scale == "original" else values
        names = [f"sim_{number + 1}" for number in range(n)]
        simulated = pd.DataFrame(on_all_rows(design, values), design.index, names, copy=False)
        return simulated if (levels := levels_of(self._specification)) is None else as_labels(simulated, levels)

    def contrast(self, weights: Any, prob: float = 0.95) -> pd.DataFrame:
        """Weighted sums of the fixed effects, with `p_positive`, the probability that each is above zero.

        `weights` is a dict by name, as in `{"f[T.c]": 1, "f[T.b]": -1}`; a dict of such dicts by label; a DataFrame
        with a row for each contrast; or an array with a column for each fixed effect.
        """
        return contrasts.contrast_table(self._posterior, self._specification.fixed, weights, tail_probabilities(prob))

    def ratios(self, prob: float = 0.95) -> pd.DataFrame:
        """The exponential of each fixed effect but the intercept, as `median`, `lower` and `upper`.

        These are odds ratios under a logit link, rate ratios under a log link, and hazard ratios under cloglog. For
        a response such as log(y), they are ratios of y.
        """
        ends = self._posterior.fixed_marginals().quantiles(np.append(0.5, tail_probabilities(prob)))
        return ratio_table(*contrasts.ratios_of(self._specification, ends)[1:])

    def marginal_means(
        self,
        by: By = None,
        newdata: Any = None,
        *,
        weights: str = "rows",
        scale: str = "model",
        effects: str = "marginal",
        offset: Any = None,
        prob: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The mean response over the rows and all groups, had every row the given values of some covariates.

        Args:
            by: A column, a list of columns, or a dict from columns to values.
            newdata: The rows to average over, in place of the fitted ones.
            weights: "rows" counts each row once, or by a weight that multiplies its log-likelihood. "equal", as in
                emmeans, counts each combination of the other factors' levels once, and holds numeric covariates at
                their means.
            scale: "model" is the response as the formula writes it, "original" undoes a transformation such as log(y),
                and "link" averages the linear predictor, less the mean of any thresholds.
            effects: "marginal" integrates over the random effects, and "zero" sets them to zero.
            offset: Stands in for that argument of `fit`: one number, a value for each row, or a column's name.
            prob: The intervals' probability.
            seed: Fixes the draws.
        """
        return self._averages(newdata, weights, scale, effects, offset, seed).means(by, tail_probabilities(prob))

    def marginal_differences(
        self,
        by: By,
        newdata: Any = None,
        *,
        ratio: bool = False,
        weights: str = "rows",
        scale: str = "model",
        effects: str = "marginal",
        offset: Any = None,
        prob: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Differences, or ratios, of `marginal_means` between each pair of values of the first covariate in `by`.

        Ratios are always on the original scale. `p_positive` is the probability that the first of the pair has the
        larger mean.
        """
        if ratio and scale == "link":
            raise VbglmmError('A ratio of linear predictors means nothing. Leave out ratio=True or scale="link".')
        if ratio and scale == "model" and not keeps_units(self._specification):
            scale = "original"
        means = self._averages(newdata, weights, scale, effects, offset, seed)
        return means.differences(by, ratio, tail_probabilities(prob))

    def _averages(
        self, newdata: Any, weights: str, scale: str, effects: str, offset: Any, seed: int
    ) -> averages.Averages:
        check_choice("value of weights", weights, ("rows", "equal"))
        check_choice("scale", scale, ("model", "original", "link"))
        check_choice("value of effects", effects, ("marginal", "zero"))
        back = None if scale == "link" else self._retransformation() if scale == "original" else Retransformation()
        fitted = self.design if newdata is None or isinstance(self._rows, Design) else None
        grid = ReferenceGrid.of(self._specification, fitted, newdata, offset, weights == "equal")
        return averages.Averages(self._posterior, grid, back, effects, seed)

    def icc(self, prob: float = 0.95, *, seed: int = 0) -> pd.DataFrame:
        """Each factor's share of the variance left by the fixed effects, on the link's scale. Under `se=` it is I²."""
        return VarianceParts.of(self._posterior, self.design, seed).icc(tail_probabilities(prob))

    def r2(self, prob: float = 0.95, *, seed: int = 0) -> pd.DataFrame:
        """The marginal R², of the fixed effects, and the conditional R², of all effects, on the link's scale."""
        return VarianceParts.of(self._posterior, self.design, seed).r2(tail_probabilities(prob))

    def to_arviz(
        self,
        draws: int | None = None,
        chains: int | None = None,
        *,
        effects: bool | None = None,
        log_likelihood: bool | None = None,
        posterior_predictive: bool | None = None,
        seed: int = 0,
    ) -> Any:
        """Joint draws under Bambi's names: an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        The default is 4 `chains` of 1,000 `draws`. A sampled fit gives its own chains, evenly thinned, with their
        `sample_stats`. Under method="nuts" the default is all of their draws.

        The random effects, each row's log-likelihood and the predictive draws are each included if they take at most
        256 MB. True or False overrides that. A frequency table has a value for each case.
        """
        contents = arviz_data.Contents(effects, log_likelihood, posterior_predictive)
        design = self.design if contents.needs_rows or isinstance(self._rows, Design) else None
        shape = WantedShape(chains, draws, is_whole=isinstance(self._options.method, NUTS))
        return arviz_data.export(self._specification, self._posterior, design, shape, contents, make_generator(seed))

    def mcmc(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        *,
        warmup: int = 200,
        thin: int = 1,
        target_accept: float = TARGET_ACCEPT,
        effects: bool | None = None,
        log_likelihood: bool | None = None,
        posterior_predictive: bool | None = None,
        progress: bool | Literal["auto"] = "auto",
    ) -> Any:
        """Draws by NUTS from the exact posterior of this model and its priors, as ArviZ data like `to_arviz`'s.

        The fit only starts the chains and sets their first coordinates, so a poor fit costs time and not accuracy.

        Args:
            draws: The draws kept from each chain.
            chains: The number of chains, which run on threads.
            seed: Fixes the draws, whatever the number of threads.
            warmup: The transitions discarded first, while the sampler adapts.
            thin: The transitions for each draw that is kept.
            target_accept: The mean acceptance rate to tune the step size to. Nearer 1 gives fewer divergences.
            effects: Whether to keep draws of the random effects. By default they are kept unless they exceed 256 MB.
            log_likelihood: The same choice for each row's log-likelihood, which `az.loo` needs.
            posterior_predictive: The same choice for a new response in each row at each draw.
            progress: "auto" shows a progress bar in a terminal or notebook.

        Warns:
            ConvergenceWarning: There were divergences, an R-hat above 1.05 or an effective sample size below 100.
        """
        settings = Settings(draws, chains, warmup, thin, target_accept)
        contents = arviz_data.Contents(effects, log_likelihood, posterior_predictive)
        return exact_draws(self, settings, contents, progress, seed)

    def against_mcmc(self, reference: Any = None, names: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Each parameter's `shift` from a sampler's median, in the sampler's SDs, and the `width_ratio` of the two.

        `shift_error` is the shift's Monte Carlo standard error. With no `reference`, this runs `mcmc`. Otherwise it is
        ArviZ data from `mcmc` or Bambi, or a DataFrame or dict of draws. For other samplers, `names` maps this fit's
        names to theirs, such as "sigma_u" or "beta[0]", or to arrays of draws.
        """
        return against_mcmc.shifts_and_widths(self._own_draws(), self._reference_draws(reference, names))

    def _own_draws(self) -> pd.DataFrame:
        """Draws to hold against a sampler's. Those of a sampled fit stay in order, which shows their own error."""
        if isinstance(self._posterior, DrawsPosterior):
            return self._as_draws(self._posterior.beta, self._posterior.theta)
        return self.draws(against_mcmc.OWN_DRAWS)

    def _reference_draws(self, reference: Any, names: Mapping[str, Any] | None) -> dict[str, Floats]:
        """A sampler's draws by parameter. With no `reference`, NUTS is run for the parameters alone."""
        if reference is None:
            reference = self.mcmc(effects=False, log_likelihood=False, posterior_predictive=False)
        return against_mcmc.reference_draws(self._specification, self._posterior.parameters, reference, names)

    def across_pieces(self, counts: Sequence[int] = (1, 5, 10, 20), prob: float = 0.95) -> pd.DataFrame:
        """How the estimates move with the number of pieces: a refit for each of `counts`, by `pieces` and `parameter`.

        Beside the usual columns, `shift` is the mean's distance from that with the fewest pieces, in that fit's SDs,
        and `width_ratio` compares the intervals.
        """
        return stability.across_pieces(self._refit_in_pieces, counts, tail_probabilities(prob))

    def _refit_in_pieces(self, count: int) -> Posterior:
        return stability.refit(self.design, self._posterior.parameters, self._options, count)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write one file that `vbglmm.load` reads. It holds the model's columns of the data unless `rows=False`."""
        storage.save(self, path, rows)

    def lpds(
        self,
        folds: Any = None,
        *,
        by: Any = None,
        refit: bool = False,
        average: bool = False,
        nodes: int | None = None,
        seed: int = 0,
    ) -> comparison.LPDS:
        """The cross-validated log predictive density score: a number, with its `total`, `by_fold` and `by_group`.

        The arguments are those of `vbglmm.compare`.
        """
        return comparison.score_fits({self.formula: self}, folds, by, refit, average, nodes, seed)[self.formula]

    def compare(self, *others: Fit, **arguments: Any) -> pd.DataFrame:
        """`vbglmm.compare` of this fit and the others, which are named by their formulas."""
        return comparison.compare([self, *others], **arguments)


def load(path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None) -> Fit:
    """Read a file written by `Fit.save`. No code in it is run, since it holds none.

    `context` gives back any functions that the formula was given by `context=`. Only new data need them.
    """
    state = storage.read(path, context)
    return Fit(design=state._rows, posterior=state._posterior, options=state._options)
