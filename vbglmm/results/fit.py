"""`Fit`, the object that users hold. `front/` has its methods that make tables."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm._util.progress import reporter
from vbglmm.errors import ConvergenceWarning, each_warning_once, warn
from vbglmm.options import NUTS
from vbglmm.posterior import DrawsPosterior, Posterior
from vbglmm.posterior.independent import affordable_draws
from vbglmm.posterior.prior import draw_prior
from vbglmm.results import comparison, storage
from vbglmm.results.export import against_mcmc, arviz_data
from vbglmm.results.export.chains import USUAL_CHAINS, WantedShape
from vbglmm.results.export.exact_draws import exact_draws
from vbglmm.results.front.adequacy import AdequacyMethods
from vbglmm.results.front.estimates import EstimateMethods
from vbglmm.results.front.means import MeanMethods
from vbglmm.results.intervals import make_generator, tail_probabilities
from vbglmm.results.new_response import with_response
from vbglmm.results.parts import part_of
from vbglmm.results.tables import stability
from vbglmm.sampler.settings import TARGET_ACCEPT, Settings


class Fit(EstimateMethods, MeanMethods, AdequacyMethods):
    """A fitted model, made by `vbglmm.fit`, `vbglmm.load` or `vbglmm.pool`, or by another's `prior` or `refit`.

    Tables have the columns `mean`, `sd`, `lower` and `upper`: the posterior mean and SD, and the ends of the
    equal-tailed interval of probability `prob`. Equal calls give equal results.

    With `draws=n`, a call gives its table's draws instead: a row for each draw, and a column for each of the table's
    rows. One `n` and one `seed` give the same posterior draws in every call, so they can be combined.
    """

    def prior(self, draws: int = 4000, seed: int = 0) -> Fit:
        """A `Fit` of so many independent `draws` from the prior, on the same rows.

        Its `simulate`, `predict` and plots show what the priors alone expect. The default priors take their scale
        from the response.
        """
        self._require_whole("prior()")
        posterior = self._posterior
        count = check_count("draws", draws, 2)
        chains = 1 if count % USUAL_CHAINS else USUAL_CHAINS
        levels = [own for own, _ in posterior.effect_shapes]
        complete = affordable_draws(count, posterior.effect_count)
        prior = draw_prior(posterior.parameters, levels, count, complete, chains, make_generator(seed))
        if self._copies > 1:
            prior.diagnostics["imputations"] = self._copies
        return self._with_posterior(prior)

    def part(self, name: str) -> Fit:
        """One of several responses, levels or parameters of a curve, as a `Fit` with that predictor alone.

        It predicts, averages, tests and plots, from the whole fit's own draws. A response's part also has its residuals
        and checks. Calls about the whole model, such as `save` and `compare`, are refused.
        """
        return part_of(self, name)

    def _with_posterior(self, posterior: Posterior) -> Fit:
        return Fit(design=self._rows, posterior=posterior, options=self._options, table=self._table)

    def refit(self, response: Any, *, progress: bool | Literal["auto"] = "auto") -> Fit:
        """Fit a new response on the same design, with the same priors, method and seed.

        Args:
            response: A value for each of the data's rows, as `simulate` gives them. So it is on the model's scale, such
                as log(y), and for `cbind` it counts the successes. For `Surv()` it has two columns, as that has.
                Several responses, and the counts of categories, have a column each.
            progress: As for `vbglmm.fit`.

        Warns:
            ConvergenceWarning: The result should not be reported.
        """
        from vbglmm.driver.run import infer_design  # brings in Numba, which `import vbglmm` should not wait for

        self._require_whole("refit()")
        if self._copies > 1:
            self._require_own_data("refit()")
        with each_warning_once(), reporter(progress) as report:
            design = with_response(self.design, response)
            posterior = infer_design(design, self._options, report, earlier=self._parameters)
        return warn_unless_converged(Fit(design=design, posterior=posterior, options=self._options, table=self._table))

    def to_arviz(
        self,
        draws: int | None = None,
        chains: int | None = None,
        *,
        effects: bool | None = None,
        log_likelihood: bool | None = None,
        posterior_predictive: bool | None = None,
        prior: bool = False,
        seed: int = 0,
    ) -> Any:
        """Joint draws under Bambi's names: an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        The default is 4 `chains` of 1,000 `draws`. A sampled fit gives its own chains, evenly thinned, with their
        `sample_stats`. Under method="nuts" the default is all of their draws.

        The random effects, each row's log-likelihood and the predictive draws are each included if they take at most
        256 MB. True or False overrides that. A frequency table has a value for each case.

        `prior=True` adds the groups `prior` and `log_prior`, and `prior_predictive` beside `posterior_predictive`.
        """
        self._require_whole("to_arviz()")
        contents = arviz_data.Contents(effects, log_likelihood, posterior_predictive)
        design = self.design if contents.needs_rows else self._rows_if_held
        if self._copies > 1:  # its rows hold each observation several times
            design = None
            if contents.needs_rows:
                self._require_own_data("An array by observation")
        shape = WantedShape(chains, draws, is_whole=isinstance(self._options.method, NUTS))
        generator = make_generator(seed)
        return arviz_data.export(
            self._specification, self._posterior, design, shape, contents, generator, with_prior=prior
        )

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
        self._require_whole("mcmc()")
        self._require_own_data("mcmc()")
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
        self._require_whole("across_pieces()")
        self._require_own_data("across_pieces()")
        return stability.across_pieces(self._refit_in_pieces, counts, tail_probabilities(prob))

    def _refit_in_pieces(self, count: int) -> Posterior:
        return stability.refit(self.design, self._posterior.parameters, self._options, count)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write one file that `vbglmm.load` reads. It holds the model's columns of the data unless `rows=False`."""
        self._require_whole("save()")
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


def warn_unless_converged(fit: Fit) -> Fit:
    """Give the warning that a new fit calls for, if any, and return the fit."""
    if not fit.converged:
        warn(f"The fit did not converge. {' '.join(fit.diagnostics['problems'])}", ConvergenceWarning)
    return fit


def load(path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None) -> Fit:
    """Read a file written by `Fit.save`. No code in it is run, since it holds none.

    `context` gives back any functions that the formula was given by `context=`. Only new data need them.
    """
    state = storage.read(path, context)
    return Fit(design=state._rows, posterior=state._posterior, options=state._options)
