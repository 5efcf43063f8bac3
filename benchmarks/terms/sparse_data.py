"""The SD of related levels with one binary row or small count each, against NUTS: by the bound, and by propagation.

python benchmarks/terms/sparse_data.py
"""

from unittest import mock

import numpy as np
from scaling import pedigree, series

import vbglmm
from vbglmm.inference import objective
from vbglmm.inference.conditional import iterated

generator = np.random.default_rng(1)
CASES = {
    "100 binary series of 10, SD 1.5": (series(1000, generator, 10), 1.5, 0.0, "binomial"),
    "The same, SD 2.5 and rarer": (series(1000, generator, 10), 2.5, -2.0, "binomial"),
    "One binary series of 1,000": (series(1000, generator), 1.5, 0.0, "binomial"),
    "60 series of 10 counts, mostly 0": (series(600, generator, 10), 1.0, -1.5, "poisson"),
    "1,000 animals, one binary record each": (pedigree(1000, generator), 1.5, 0.0, "binomial"),
    "1,000 animals, one count each": (pedigree(1000, generator), 1.0, -1.0, "poisson"),
}

if __name__ == "__main__":
    for name, ((term, table, effects, parents), sd, intercept, family) in CASES.items():
        eta = intercept + 0.5 * (x := generator.normal(size=len(table))) + sd * effects
        y = generator.poisson(np.exp(eta)) if family == "poisson" else eta + generator.logistic(size=len(x)) > 0.0
        arguments = f"y ~ x + {term}", table.assign(x=x, y=y), family
        context = None if parents is None else {"P": vbglmm.pedigree(parents)}
        fit = vbglmm.fit(*arguments, context=context, method=vbglmm.Structured(fallback=False))
        with (
            mock.patch.object(iterated, "RelatedConditional", iterated.IteratedConditional),
            mock.patch.object(objective, "gaps", return_value=0.0),  # that correction is for independent levels
        ):
            bound = vbglmm.fit(*arguments, context=context, method=vbglmm.Structured(fallback=False))
        draws = fit.mcmc(chains=2, effects=False, log_likelihood=False, posterior_predictive=False)
        found = [each.against_mcmc(draws).iloc[2] for each in (bound, fit)]
        print(f"| {name} |", *(f"{own[column]:.2f} |" for column in ("shift", "width_ratio") for own in found))
