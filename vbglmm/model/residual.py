"""The parameters of `residual=`, with their default priors."""

from dataclasses import replace

from vbglmm.covariance.residuals import CORRELATIONS, Schedule
from vbglmm.families.base import sigma_parameter
from vbglmm.families.wrappers.correlated import Correlated
from vbglmm.families.wrappers.modelled import DISPERSION
from vbglmm.formula import ResidualSpecification, texts
from vbglmm.priors import Priors
from vbglmm.priors.bounded import Steps
from vbglmm.priors.ranges import LogRange


def with_correlations(family: Correlated, residual: ResidualSpecification, spread: float, priors: Priors) -> Correlated:
    """The family with a correlation for each arm, and unless it has `dispersion=`, with its sigmas.

    An arm's label follows a bar in its parameters' names, as in `rho(residual|a)` and `sigma(m2|a)`.
    """
    visits = () if residual.visits is None else tuple(texts(residual.visits))
    arms = [""] if residual.arms is None else texts(residual.arms)
    step, gap, extent = residual.spacing
    schedules = [Schedule(visits, Steps(step, gap / step), LogRange(extent, gap), arm and f"|{arm}") for arm in arms]
    correlations = tuple(CORRELATIONS[residual.term.kind].build(schedule, priors) for schedule in schedules)

    if DISPERSION in family.arguments:
        names = []
    elif residual.term.kind == "us":
        names = [f"sigma({visit}{schedule.suffix})" for schedule in schedules for visit in visits]
    else:
        names = [f"sigma({arm})" if arm else "sigma" for arm in arms]
    sigmas = tuple(replace(sigma_parameter(spread), name=name) for name in names)
    return replace(family, sigmas=sigmas, correlations=correlations)
