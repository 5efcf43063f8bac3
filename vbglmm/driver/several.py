"""The driver's steps for a model with several predictors. Its posterior is always held as draws."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vbglmm._util.native_threads import blas_threads
from vbglmm._util.stack import with_stack_room
from vbglmm.driver.approximate import Report
from vbglmm.driver.hand_over import HandOver
from vbglmm.errors import ApproximationError
from vbglmm.families.wrappers.nonlinear import Nonlinear
from vbglmm.inference.coupled.fit import fit_coupled, has_approximation
from vbglmm.model import Model
from vbglmm.model.stacked import can_stack, for_inference
from vbglmm.options import Options, Structured
from vbglmm.pieces.store import InMemory
from vbglmm.posterior import DrawsPosterior, Posterior
from vbglmm.posterior.independent import as_draws

_NO_APPROXIMATION = (
    "With several predictors, the approximation takes one grouping factor, with independent levels and a few effects, "
    "unless every response is Gaussian."
)

_CURVE_ADVICE = " If the curve is undefined at some values of a parameter, transform that one, as in exp(log_rate)."


@with_stack_room
def infer_several(
    model: Model, options: Options, report: Report, run: Callable[[Model, Options], Posterior]
) -> DrawsPosterior:
    """The posterior, with no review yet. `run` fits a model with one η, as which Gaussian responses are stacked."""
    options = replace(options, pieces=None)
    with blas_threads(1):
        if not can_stack(model):
            return _infer_coupled(model, options, report)
        stacked = for_inference(model)
        posterior = as_draws(run(stacked, options), stacked, np.random.default_rng(options.seed))
        return replace(posterior, parameters=model.parameters)


def _infer_coupled(model: Model, options: Options, report: Report) -> DrawsPosterior:
    rows = InMemory(model, options)
    if has_approximation(model):
        hand_over = HandOver(rows, options, report)
        try:
            return hand_over.if_needed(fit_coupled(model, options.seed, report))
        except (ApproximationError, np.linalg.LinAlgError) as error:
            reason = f"The approximation failed. {error}"
        try:
            return hand_over.after_error(model.parameters, ApproximationError(reason))
        except ApproximationError:
            curve_advice = _CURVE_ADVICE * isinstance(model.parameters.family, Nonlinear)
            raise ApproximationError(f'{reason} Try method="nuts", which has no budget.{curve_advice}') from None

    if isinstance(options.method, Structured) and not options.method.fallback:
        raise ApproximationError(f"This model needs NUTS, which fallback=False rules out. {_NO_APPROXIMATION}")
    return HandOver(rows, options, report, is_only_way=True).after_error(
        model.parameters, ApproximationError(_NO_APPROXIMATION)
    )
