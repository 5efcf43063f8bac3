"""The paper's check on divide and recombine: how the estimates move as the number of pieces changes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm.errors import ConvergenceWarning, VbglmmError, warn
from vbglmm.formula import Design
from vbglmm.model import Parameters
from vbglmm.model.build import build_model
from vbglmm.options import NUTS, Options, Structured
from vbglmm.posterior import Posterior
from vbglmm.results.intervals import table
from vbglmm.results.tables.variances import other_parameters


def refit(design: Design, parameters: Parameters, options: Options, count: int) -> Posterior:
    """The same model in `count` pieces."""
    from vbglmm.driver.run import infer  # keeps Numba out of `import vbglmm`

    if isinstance(options.method, NUTS):
        raise VbglmmError('method="nuts" samples the rows whole, so across_pieces has nothing to compare.')
    if isinstance(options.method, Structured):  # a hand-over would sample the rows whole, whatever the pieces
        options = replace(options, method=replace(options.method, fallback=False))
    return infer(build_model(design, parameters), replace(options, pieces=count))


def across_pieces(fit_in: Callable[[int], Posterior], counts: Sequence[int], tails: Floats) -> pd.DataFrame:
    """The table of `Fit.across_pieces`, from a function that fits the model in some number of pieces."""
    if not isinstance(counts, Iterable) or not (checked := {check_count("Each of counts", each) for each in counts}):
        raise VbglmmError(f"counts must list some numbers of pieces, as in (1, 5, 10), not {counts!r}.")
    tables = {}
    for count in sorted(checked, reverse=True):  # a count that is too large fails before any time is spent
        posterior = fit_in(count)
        if not posterior.converged:
            warn(f"The fit in {count} pieces did not converge. {' '.join(posterior.problems)}", ConvergenceWarning)
        shown, (names, others) = posterior.parameters.shown, other_parameters(posterior, tails)
        rows = np.vstack([posterior.fixed_marginals().summary(tails)[shown], others])
        tables[count] = table(rows, pd.Index([*posterior.parameters.fixed.names[shown], *names]))
    base = tables[min(checked)]
    for own in tables.values():
        own["shift"] = (own["mean"] - base["mean"]) / base["sd"]
        own["width_ratio"] = (own["upper"] - own["lower"]) / (base["upper"] - base["lower"])
    return pd.concat(dict(reversed(tables.items())), names=["pieces", "parameter"])
