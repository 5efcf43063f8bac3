"""`fit`, the package's front door."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

from vbglmm._util.native_threads import blas_threads
from vbglmm._util.progress import reporter
from vbglmm.errors import VbglmmError, each_warning_once
from vbglmm.families import get_families
from vbglmm.formula import build_design, is_lazy
from vbglmm.options import NUTS, Method, Options
from vbglmm.priors import Priors
from vbglmm.results.fit import Fit, warn_unless_converged
from vbglmm.results.row_values import remembered


def fit(
    formula: str | Sequence[str],
    data: Any,
    family: str | Sequence[str] = "gaussian",
    *,
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    se: Any = None,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    residual: str | None = None,
    nonlinear: Mapping[str, str] | None = None,
    start: Mapping[str, float] | None = None,
    priors: Priors | None = None,
    method: str | Method = "structured",
    pieces: int | Literal["auto"] | None = None,
    client: Any = None,
    solver: str = "auto",
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    progress: bool | Literal["auto"] = "auto",
    seed: int = 0,
) -> Fit:
    """Fit a generalized linear mixed model, and return its posterior.

    Args:
        formula: In lme4's notation, such as "y ~ age + (1 + year | id)". For several responses, "mvbind(a, b) ~ x"
            or a list of formulas, and then `family` may be a list too.
        data: A pandas, Polars or Dask DataFrame, a PyArrow table, or a dict of arrays. It is never modified.
        family: "gaussian", "binomial" (or "bernoulli"), "poisson", "negativebinomial", "nbinom1", "betabinomial",
            "gamma", "inverse_gaussian", "tweedie", "beta", "ordbeta", "student", "lognormal", "weibull", "ordinal" or
            "categorical". For counts that cannot be zero, "truncated_poisson", "truncated_nbinom1" or
            "truncated_nbinom2".
        link: The family's first by default. A binomial or an ordinal takes "logit", "probit" or "cloglog". A gamma or
            an inverse Gaussian also takes "identity" or "inverse", and a Gaussian "log".
        weights: A column name or an array: trials for a binomial proportion, precisions for a Gaussian response, and
            otherwise multipliers of the log-likelihood.
        offset: A column name or an array, added to the linear predictor.
        se: A column name or an array of known standard errors, for a Gaussian response, which then has no `sigma`.
        zero: A formula such as "~ 1" or "~ x", for the logit of the probability of an extra zero among counts.
        hurdle: The same for the probability of any zero. The rest of the response is then the family without zeros.
        dispersion: A formula for the log of the family's `sigma`, `alpha`, `kappa` or `phi`.
        residual: The correlation of a Gaussian or lognormal response's errors within groups, such as
            "us(visit | id)" or "ar1(time | id, by = arm)". The others are `ou`, `cs` and `toep`.
        nonlinear: A formula for each parameter of a curve, as in {"a": "~ 1 + (1 | g)", "b": "~ 1"}. The main formula's
            right side is then arithmetic, such as "y ~ a * exp(-b * t)".
        start: Values of those parameters from which a pooled fit can find the curve. By default it searches for some.
        priors: A `Priors`. The default follows the data's scale, or is `Priors.wishart()` for the paper's methods.
        method: "structured", which is variational unless it cannot vouch for itself, "nuts", "meanfield" or
            "stochastic". A `Structured`, `NUTS`, `MeanField` or `Stochastic` gives one with its settings.
        pieces: The number of pieces to divide the groups into, or "auto".
        client: A `dask.distributed.Client` to fit the pieces on.
        solver: "cholmod" or "blocks", which are exact, or "iterative", for large crossed factors. "auto" chooses.
        missing: "drop" leaves out rows with a missing value in a column that the model uses. "raise" refuses them.
        context: Further functions and constants that the formula may use, by name.
        progress: "auto" shows a progress line in a terminal or notebook once a fit has taken two seconds.
        seed: Fixes every random choice, so that the same call gives the same result.

    Raises:
        VbglmmError: The arguments or the data cannot be used. The message names the cause.

    Warns:
        ConvergenceWarning: The result should not be reported. Its `converged` is then False.
    """
    from vbglmm.driver.run import infer_design  # brings in Numba, which `import vbglmm` should not wait for

    distribution = get_families(family, link)
    options = Options.checked(priors, method, solver, pieces, seed)
    if isinstance(options.method, NUTS) and (client is not None or is_lazy(data)):
        raise VbglmmError(
            'method="nuts" needs the rows in memory, and no client=. Call .compute() on a Dask DataFrame first.'
        )
    reading: dict[str, Any] = {"weights": weights, "offset": offset, "missing": missing, "context": context}
    reading |= {"se": se, "zero": zero, "hurdle": hurdle, "dispersion": dispersion, "residual": residual}
    reading |= {"nonlinear": nonlinear, "start": start}
    with each_warning_once(), reporter(progress) as report, _engine(data, client) as engine:
        if is_lazy(data):
            from vbglmm.cluster.fitting import fit_lazy

            result: Fit = fit_lazy(engine, formula, data, distribution, options, report, **reading)
        else:
            with blas_threads(1):
                design = build_design(formula, data, family=distribution, **reading)
            posterior = infer_design(design, options, report, engine)
            result = Fit(design=design, posterior=posterior, options=options, table=remembered(data))
    return warn_unless_converged(result)


def _engine(data: Any, client: Any) -> AbstractContextManager[Any]:
    """The Dask engine that the arguments call for, if any. It drops all that it holds if the fit fails."""
    if client is None and not is_lazy(data):
        return nullcontext()
    try:
        from vbglmm.cluster.engines import make_engine
    except ImportError as error:
        raise VbglmmError(f'client= needs Dask: pip install "vbglmm[dask]". ({error})') from error
    return make_engine(client).guarded()
