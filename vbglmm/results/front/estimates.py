"""The methods of `Fit` that report its parameters, and functions of them alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.families.wrappers.nonlinear import NONLINEAR
from vbglmm.results.intervals import summarise, table, tail_probabilities
from vbglmm.results.means.reference_grid import By, ReferenceGrid
from vbglmm.results.parts import by_part, has_responses, one_below_another
from vbglmm.results.row_values import RowValues
from vbglmm.results.shared_draws import draws_frame
from vbglmm.results.state import FitState
from vbglmm.results.summary import Summary, ratio_table, summarise_fit
from vbglmm.results.tables import contrasts, effects, explained
from vbglmm.results.tables.anova import anova_table
from vbglmm.results.tables.variances import other_parameters


class EstimateMethods(FitState):
    """The estimates, their draws, contrasts and tests, and the shares of the variance."""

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

    def ranef(
        self, prob: float = 0.95, *, reliability: bool = False, draws: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """The random effects, with a row for each `group`, `term` and `level`.

        `reliability=True` adds the share of each effect's variance that the data have taken away. The columns of
        `draws` are labelled by the group, the level and the term.
        """
        tails = tail_probabilities(prob)
        if draws is not None:
            if reliability:
                raise VbglmmError("A reliability is one number, and has no draws. Leave out reliability= or draws=.")
            return effects.effect_draws(self._specification, self._shared(draws, seed))
        found = effects.effects_table(self._specification, self._posterior, self.nobs, tails)
        return found.assign(reliability=effects.reliabilities(self._posterior)) if reliability else found

    def coef(self) -> dict[str, pd.DataFrame]:
        """By grouping factor, each level's posterior mean coefficients: the fixed effects plus its own."""
        return effects.group_coefficients(self._specification, self._posterior, self._posterior.fixed_marginals().mean)

    def vcov(self) -> pd.DataFrame:
        """The posterior covariance of the fixed effects."""
        names, shown = list(self._specification.fixed_names), self._posterior.parameters.shown
        return pd.DataFrame(self._posterior.fixed_covariance()[shown, shown], names[shown], names[shown])

    def draws(self, n: int = 4000, seed: int = 0) -> pd.DataFrame:
        """Joint draws, with a column for each fixed effect and variance parameter.

        They are the draws behind `draws=n` in every other call with this `seed`.
        A sampled fit deals out its own in random order, and repeats them only once it has given them all.
        """
        population = self._shared(n, seed, "n").population()
        return self._as_draws(population.beta, population.theta)

    def _as_draws(self, beta: Floats, theta: Floats) -> pd.DataFrame:
        parameters = self._posterior.parameters
        values = parameters.report(beta, parameters.variance.natural(theta))
        return pd.DataFrame(values[:, parameters.order], columns=[parameters.names[k] for k in parameters.order])

    def contrast(self, weights: Any, prob: float = 0.95, *, draws: int | None = None, seed: int = 0) -> pd.DataFrame:
        """Weighted sums of the parameters, with `p_positive`, the probability that each is above zero.

        `weights` is a dict by name, as in `{"f[T.c]": 1, "f[T.b]": -1}`; a dict of such dicts by label; a DataFrame
        with a row for each contrast; or an array with a column for each fixed effect. A name is any in `fixef()` or
        `varcorr()`, such as `zero(x)`.
        """
        tails = tail_probabilities(prob)
        shared = self._shared(1 if draws is None else draws, seed)
        estimates = contrasts.contrasts_of(self._specification, shared, self.nobs, weights)
        return estimates.table(tails, {"p_positive": 0.0}) if draws is None else estimates.draws()

    def ratios(self, prob: float = 0.95) -> pd.DataFrame:
        """The exponential of each fixed effect but the intercept, as `median`, `lower` and `upper`.

        These are odds ratios under a logit link, rate ratios under a log link, and hazard ratios under cloglog. For
        a response such as log(y), they are ratios of y.
        """
        ends = self._posterior.fixed_marginals().quantiles(np.append(0.5, tail_probabilities(prob)))
        return ratio_table(*contrasts.ratios_of(self._specification, ends)[1:])

    @by_part(one_below_another, lambda fit, _: has_responses(fit, _) or NONLINEAR in fit._parameters.family.arguments)
    def anova(self, by: By = None, newdata: Any = None) -> pd.DataFrame:
        """Tests of type III: a row for each fixed term but the intercept, with `df`, `statistic` and `p`.

        A term's contrasts are taken on the link's scale, with equal weights for the levels of the other factors, and
        with numeric covariates at their means. `statistic` is their Wald statistic over `df`, and `p` is the posterior
        probability of lying further from their mean than zero does. An empty cell lowers `df`.

        Several responses, and a curve's parameters, each have their own rows. For categories, a term is tested in all
        the levels at once.

        Args:
            by: A column, a list of columns, or a dict from columns to values. The other terms are tested at each.
            newdata: The rows that give the means of covariates and the values of `by`, in place of the fitted ones.
        """
        fitted = self._rows_if_held
        grid = None
        if fitted is not None or newdata is not None:
            offset = 0.0 if newdata is not None and self._specification.bound_formula.offset is not None else None
            grid = ReferenceGrid.of(self._specification, fitted, newdata, offset, equal=True)
        return anova_table(self._specification, self._posterior, grid, by)

    @by_part(one_below_another)
    def icc(self, prob: float = 0.95, *, by: Any = None, draws: int | None = None, seed: int = 0) -> pd.DataFrame:
        """Each factor's share of the variance left by the fixed effects, on the link's scale. Under `se=` it is I².

        `by`, a column or a list of them, gives the shares in each subgroup's own rows, such as each trait's. A dict
        from covariates to values gives them with every row at those values.
        """
        subgroups = () if by is None else explained.parts_by(RowValues(self.design, self._table), by, self._posterior)
        return self._of_variance(lambda parts: parts.icc(*subgroups), prob, draws, seed, with_curves=False)

    @by_part(one_below_another)
    def r2(self, prob: float = 0.95, *, draws: int | None = None, seed: int = 0) -> pd.DataFrame:
        """The marginal R², of the fixed effects, and the conditional R², of all effects, on the link's scale."""
        return self._of_variance(explained.VarianceParts.r2, prob, draws, seed, with_curves=True)

    def _of_variance(
        self,
        shares: Callable[[explained.VarianceParts], tuple[Floats, pd.Index]],
        prob: float,
        draws: int | None,
        seed: int,
        *,
        with_curves: bool,
    ) -> pd.DataFrame:
        """The table or the draws of some `shares` of the variance."""
        self._require_response("A share of the variance")
        if self._parameters.predictors is not None:
            raise VbglmmError(
                "icc() and r2() divide the variance of one linear predictor, so they cannot take categories, "
                "nonlinear=, or random effects in zero=, hurdle= or dispersion=."
            )
        tails = tail_probabilities(prob)
        count = explained.draws_for_table(self._posterior, with_curves=with_curves) if draws is None else draws
        shared = replace(self._shared(count, seed), for_curves=draws is None)
        values, index = shares(explained.VarianceParts(shared, self.design, self._copies))
        return table(summarise(values, tails), index) if draws is None else draws_frame(values, index)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The estimates for the package maketables. A fixed effect's `p` is twice the chance of its other sign."""
        fixed = self.fixef()
        estimates = pd.concat([fixed, self.varcorr()])
        free = fixed.index[fixed["sd"] > 0.0]
        chances = (
            self.contrast({name: {name: 1.0} for name in free})["p_positive"] if len(free) else pd.Series(dtype=float)
        )
        columns = {
            "b": estimates["mean"],
            "se": estimates["sd"],
            "t": (fixed["mean"] / fixed["sd"]).loc[free],
            "p": 2.0 * np.minimum(chances, 1.0 - chances),
            "ci95l": estimates["lower"],
            "ci95u": estimates["upper"],
        }
        return pd.DataFrame(columns, estimates.index)

    @property
    def __maketables_depvar__(self) -> str:
        return self._rows.specification.response

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self, key: str) -> int | None:
        return self.nobs if key == "N" else None
