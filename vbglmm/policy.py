"""Every choice of route, budget and threshold that decides how a model is fitted, each with its reason.

Constants that only tune one algorithm stay beside it. Seconds here are estimates from a model's sizes, as on one core
of a 2 GHz processor. They are never read from a clock, so no result depends on the machine or its load.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from vbglmm.findings import Finding, Severity, Subject


@dataclass(frozen=True)
class Routes:
    """Which way a model is solved, and θ explored. `inference/theta/explore.py` applies most of these."""

    # The iterative solver is considered only if an exact factorization would take over this many seconds. Below it, a
    # whole exact fit takes only a few.
    exact_seconds: float = 0.2

    # With several predictors, a group's effects are integrated on a grid, which has 625 nodes for four of them.
    most_coupled_effects: int = 4
    # Their approximation takes a pass over the rows for each parameter at each step. NUTS is quicker beyond so many.
    most_coupled_parameters: int = 150

    # A pilot fits one group in so many, so that its whole search costs a few passes over them all.
    groups_per_pilot_group: int = 16
    # There is none unless it would have this many groups. Fewer guess θ too roughly.
    least_pilot_groups: int = 400
    # It has no more than about this many, which already guess θ as well as the search can use.
    most_pilot_groups: int = 20_000
    # A field's pilot is a window with one site in so many. Its cost outgrows its sites, so the share is larger.
    sites_per_pilot_site: int = 10
    # There is none unless the window would have this many. A smaller one seldom spans the field's range.
    least_pilot_sites: int = 2000

    # A Gaussian response is solved for thousands of θ at once if each takes under this many seconds. Beyond it,
    # interpolating between a few gradients is much quicker. That is often so from a tenth of this already, but it
    # leaves the ends of intervals two or three times as far off.
    batched_seconds: float = 1.5e-4
    # Its search takes Hessians by differences, at the square of θ's length. With more elements than this it takes
    # gradients and the information instead. Correlated errors make each θ dearer, and have the second limit.
    most_differenced: int = 40
    most_differenced_errors: int = 12
    # Even then, above this many seconds for a θ it pays to see first whether a few gradients are enough.
    probing_seconds: float = 3e-6

    # The posterior of θ counts as Gaussian if no element has a larger SD than one of these. The skewness of a log SD
    # is a few times its own SD, so below the first it moves nothing.
    gaussian_sd: float = 0.02
    # Below this only the skewness along each axis matters, which exact values give from one probe an axis.
    axis_skew_sd: float = 0.04
    # Up to this SD and this third derivative, the first correction for skewness holds, from two probes an axis.
    corrected_gaussian_sd: float = 0.1
    corrected_gaussian_skew: float = 0.3
    # Those limits are so many times lower for the coefficients of a formula. Their θ is scaled for a typical row, and a
    # level with a tenth of the rows is three times as uncertain.
    extreme_row: float = 3.0
    # A log SD that is known this well has no ridge towards zero.
    firm_sd: float = 0.08

    # Lengths of θ. Below the first, a regression was no quicker than an interpolant, and less accurate.
    least_regressed: int = 6
    # From this length an interpolant's equations cost more than the solves that it saves, so a regression goes first.
    regression_first: int = 24
    # Beyond this an interpolant has too many equations to solve at all.
    most_interpolated: int = 36
    # Beyond the first, a posterior that is not Gaussian is quicker to sample by NUTS than to weigh by importance.
    # Beyond the second, which any ordinal response is within, the weights are too uneven under any proposal.
    long_theta: int = 90
    most_weighed: int = 130
    # A longer θ is refused. Even NUTS would then take many minutes on small data. Twenty correlated effects fit.
    most_variance_parameters: int = 250
    # A regression misses the long tails of a covariance from few levels. It goes first only if every factor has this
    # many independent levels for each effect, and this many more.
    levels_an_effect: int = 4
    spare_levels: int = 12

    # A stand-in's sample is used as it is if its log density errs by less than this, which moves quantiles by a few
    # hundredths of an SD. Otherwise it is corrected.
    stand_in_error: float = 0.1
    # It can be if its ratios to the objective have a squared coefficient of variation below this. Past it they cannot
    # be trusted to show their own scatter.
    correctable_scatter: float = 2.5
    # One that failed still gives the next route its proposal if it errs by less than this, as it is then a better guide
    # than the curvature at the mode.
    guiding_error: float = 3.0
    # The objective itself is the last resort only if the budget allows so many draws. Fewer could not adapt a proposal.
    least_direct_draws: int = 500


@dataclass(frozen=True)
class Corrections:
    """When a correction of the approximation is worth its cost. `benchmarks/ablation.py` shows what each buys."""

    # The outer quadrature replaces the linear response once that exceeds this times √groups, which moves a log SD by
    # a twenty-fifth of its posterior SD.
    outer_quadrature_response: float = 0.02
    # The gap is corrected once it exceeds this over the posterior SD of a log SD. That product is about the move that
    # the correction makes, in posterior SDs.
    gap: float = 0.015
    # A direction of β is traced once it has this skewness, which moves its median by 0.03 SDs, and the ends of a 95%
    # interval by 0.1.
    skewness: float = 0.2
    # A second peak is looked for unless every log SD is known this well. It is then over 100 nats from zero, which no
    # prior's own peak makes up.
    one_peak_sd: float = 0.03


@dataclass(frozen=True)
class Budgets:
    """What a fit may spend: in estimated seconds, and further down in draws, evaluations and floats."""

    # On making the intervals of θ steadier than they need to be.
    polishing: float = 0.6
    # That is for a θ of up to this length. A longer one has more in proportion, as each draw tells less.
    elements_polished: int = 28
    # On avoiding a failure to converge, where sampling is no way out. Otherwise the limit is what sampling would cost.
    last_resort: float = 40.0
    # On tracing skewed directions of β, with the same proviso.
    tracing: float = 20.0
    # On making the correction of a stand-in more precise than it needs to be.
    correcting: float = 0.4
    # A variational fit is given up once it has taken as long as a short run of NUTS would, whose chains share two
    # cores or more. But it always has this long. Ordinary models take less, and should not have to wait for the
    # sampler's kernels to compile.
    least_patience: float = 1.0
    # On a hand-over to NUTS, over all its chains. With the variational fit before it, that is a wait of under ten
    # seconds on two slow cores. A user who would wait longer should choose to.
    hand_over: float = 7.0
    # A larger model may always have these gradients. They make a short run of four typical chains, with its warm-up.
    short_run_gradients: float = 40_000.0
    # There is no hand-over if even that would cost more than this.
    longest_short_run: float = 40.0
    # A model that has no approximation, or whose approximation has failed for its long θ, may have this long instead.
    only_way: float = 120.0
    # Chains that are nearly mixed when their budget ends may have this many times as much again, or all would be lost.
    grace: float = 2.0
    # Chains that have mixed are extended towards their aim until the run has cost this much, or with method="nuts" the
    # second amount. Their draws are of use without that, so it must not make a long wait much longer.
    precision_after_hand_over: float = 4.0
    precision_if_asked_for: float = 120.0
    # The most draws of β and θ that a sampled fit keeps. Longer chains are thinned.
    population_draws: int = 20_000
    # The floats in which a sampled fit keeps draws of its random effects, which is 128 MB.
    effect_values: int = 16_000_000
    # However many the effects, they are kept at so many draws. Fewer could not give a prediction its interval.
    fewest_joint_draws: int = 200

    # The most draws of θ in a variational fit. With more it would be too large to keep.
    most_theta_draws: int = 1 << 18
    # The draws of θ that are made whatever they cost.
    fewest_theta_draws: int = 64
    # The most draws that each need their own iteration, whose cost far from the mode has no good estimate.
    most_solved_draws: int = 4000
    # The most draws that are solved to correct a stand-in, which give a mean to 0.04 SDs at the largest scatter.
    correcting_draws: int = 1600
    # An interpolant stops growing at this many equations, and this many more for each element of θ. Solving more would
    # cost more than correcting it.
    interpolant_equations: int = 1000
    equations_an_element: int = 40
    # It also stops at this many points times the squared length of θ, which for a short θ comes first.
    points_a_squared_length: int = 40
    # The rounds in which a regression is refitted to its own draws. The error that is left is then corrected.
    regression_rounds: int = 3
    # The most points between which the effects are interpolated. The cost is cubic in this.
    most_interpolated_points: int = 400
    # The skewed directions of β that are traced whatever they cost, if there are no more.
    fewest_traced: int = 4

    # Cells times coefficients, for a short θ. It sets the time that a variational fit's summary takes.
    summary_components: int = 3000
    # The floats in the roots of β's covariance over all the cells, which is 12 MB, so that a fit stays small to save.
    beta_root_values: int = 1_500_000
    # The floats that describe the effects at their support points, which is 24 MB, for the same reason.
    support_values: int = 3_000_000


@dataclass(frozen=True)
class Chains:
    """How long NUTS runs for a `Fit`."""

    # The effective sample size, in the bulk and in the tails, at which it stops. A median then has a standard error
    # of 0.03 posterior SDs, and the end of a 95% interval one of 0.07.
    aim: float = 1500.0
    # It also goes on until the width of each central 68% interval has this relative error. A normal posterior has a
    # little less at that effective size, so this only lengthens the chains of one with a long tail.
    width_error: float = 0.032
    # Below this size, or above this R-hat, the fit has not converged. They are the limits of Vehtari et al. (2021).
    least_effective_size: float = 400.0
    largest_rhat: float = 1.01
    # Chains have missed a separate peak if this share of the approximation lies beyond all their draws. Less than
    # half of an interval's tail hardly moves its end.
    missed_share: float = 0.01


@dataclass(frozen=True)
class Limits:
    """Above `slight`, a fit is handed to NUTS. One that cannot be has a note, and above `grave` a warning."""

    slight: float
    grave: float


@dataclass(frozen=True)
class Doubts:
    """When a variational fit cannot vouch for itself. `inference/finish/doubts.py` defines the measures.

    The slight limits were chosen with `benchmarks/doubts.py`, so that every awkward model that was found off by 0.15
    SDs is over one of them, and no documented model is. The limits of the quadrature and of the formulas guard against
    faults that those models seldom show: a huge SD, and a plateau that the search does not find. The grave limits are
    about where errors of 0.3 SDs were seen, which take a 95% interval's coverage down to 94%.
    """

    # The standard error of an end of an interval of θ, over the interval's width, at which it changes with the seed.
    # Above it, the approximation has not converged.
    interval_error: float = 0.04
    # With several predictors, in posterior SDs: how far the end of an interval is from the normal's, and how far a
    # finer rule would move the peak.
    normal_population: float = 0.1
    # Beyond this, a correction for the skew could do more harm than good.
    hopeless_population: float = 0.5

    gap_correction: Limits = Limits(0.3, 1.0)
    solver_error: Limits = Limits(0.15, 0.3)
    stand_in_error: Limits = Limits(0.6, math.inf)
    gaussian_reach: Limits = Limits(3.5, 5.0)
    nonconcave_reach: Limits = Limits(1.0, 1.3)
    quadrature_reach: Limits = Limits(5.5, 8.0)
    fixed_reach: Limits = Limits(3.7, 16.0)
    inflation_sd: Limits = Limits(0.4, 2.0)
    formula_sd: Limits = Limits(3.0, math.inf)
    # This one is a bound on the error itself, in posterior SDs.
    prior_error: Limits = Limits(0.05, 0.3)


ROUTES = Routes()
CORRECTIONS = Corrections()
BUDGETS = Budgets()
CHAINS = Chains()
DOUBTS = Doubts()


@dataclass(frozen=True)
class Effort:
    """How hard one variational fit tries.

    If `thorough`, it takes none of the shortcuts that large data allow. `sampling_seconds` is the wait for a hand-over
    to NUTS, or None if there can be none.
    """

    thorough: bool = False
    seed: int = 0
    sampling_seconds: float | None = None

    @property
    def patience(self) -> float:
        """The seconds after which the fit is given up for NUTS."""
        return math.inf if self.sampling_seconds is None else max(self.sampling_seconds, BUDGETS.least_patience)

    def is_wasted_after(self, findings: Iterable[Finding]) -> bool:
        """Whether the fit has failed already, and will be handed over whatever else is corrected."""
        failures = (finding for finding in findings if finding.severity is Severity.FAILURE)
        return self.sampling_seconds is not None and any(each.subject is Subject.APPROXIMATION for each in failures)

    def allowance(self, seconds: float) -> float:
        """A budget, cut to the cost of sampling. Past that, giving up is the quicker way to a right answer."""
        if self.sampling_seconds is None:
            return seconds
        return min(seconds, max(self.sampling_seconds, BUDGETS.polishing))
