"""Times the sampler's gradients on simulated models, beside the estimates of `vbglmm/sampler/cost.py`.

It then fits that module's constants to the times. Run it with NUMBA_NUM_THREADS=1.
"""

import time

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from vbglmm import Priors, pedigree
from vbglmm.families import get_family
from vbglmm.formula import build_design
from vbglmm.model import Model
from vbglmm.model.build import build_model, build_parameters
from vbglmm.sampler.beginning import begin
from vbglmm.sampler.chains import ChainSet
from vbglmm.sampler.cost import Workload, seconds_per_gradient
from vbglmm.sampler.interruption import StopSignal
from vbglmm.sampler.settings import Plan

TERMS = [
    "x + (1 | few)",
    "x + f + (1 | g)",
    "x + (x | g)",
    "x + (1 | g) + (1 | nest)",
    "x + (1 | g) + (1 | cross)",
    "f + s(x) + (1 | g)",
    "x + f + ar1(t | g)",
    "x + (1 | gr(g, precision = P))",
]
FAMILIES = ["gaussian", "poisson", "binomial", "negativebinomial", "student"]
SIZES = [200, 5000]
SECONDS = 0.05  # of sampling for each model


def simulate(terms: str, family_name: str, rows: int) -> Model:
    generator = np.random.default_rng(0)
    g, t = np.divmod(np.arange(rows), 5)
    x = generator.normal(size=rows)
    eta = 0.5 * x + generator.normal(0.0, 0.7, rows // 5)[g] + generator.normal(0.0, 0.5, rows)
    counts = generator.poisson(np.exp(eta))
    y = {"gaussian": eta, "student": eta, "binomial": np.minimum(counts, 1)}.get(family_name, counts)
    data = pd.DataFrame({"y": y, "x": x, "g": g + 1, "t": t, "few": g % 5, "nest": g // 8})
    data["cross"] = generator.integers(rows // 25, size=rows)
    data["f"] = generator.choice(list("abc"), rows)
    animals = np.arange(11, rows // 5 + 1)
    sires = 2 * generator.integers(animals // 4) + 1
    dams = 2 * generator.integers(animals // 4) + 2
    context = {"P": pedigree(pd.DataFrame({"animal": animals, "sire": sires, "dam": dams}))}
    family = get_family(family_name, None)
    design = build_design(f"y ~ {terms}", data, family=family, context=context)
    return build_model(design, build_parameters(design, family, Priors()))


def measure(model: Model) -> tuple[Workload, float]:
    """The exact sizes, and the processor's seconds for each gradient of a short chain."""
    generator = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        beginning = begin(model, None, Plan(chains=1), generator, StopSignal())
    workload = beginning.joint.workload
    chains = ChainSet(beginning, np.inf, generator, lambda draws: None, StopSignal())
    chains.sample(np.array([1]), 1, lambda *batch: None)  # loads the kernels
    gradients_before = chains.gradients_used
    started = time.process_time()
    chains.sample(np.array([int(SECONDS / (10 * workload.seconds)) + 2]), 1, lambda *batch: None)
    return workload, (time.process_time() - started) / (chains.gradients_used - gradients_before)


def main(families: list[str] = FAMILIES) -> None:
    records = []
    for rows in SIZES:
        for terms in TERMS:
            for family in families:
                model = simulate(terms, family, rows)
                workload, seconds = measure(model)
                ratios = {"exact": workload.seconds / seconds, "guess": seconds_per_gradient(model) / seconds}
                records.append(
                    {"model": f"{family} {rows} {terms}", "seconds": seconds, **ratios, **workload._asdict()}
                )
    table = pd.DataFrame(records).set_index("model")
    print(table[["seconds", "exact", "guess"]].to_string(float_format="{:.2g}".format))

    sizes = table[list(Workload._fields)].astype(float).assign(overhead=1.0)
    sizes["rows_with_parameters"] = sizes["rows"] * sizes.pop("has_family_parameters")
    sizes["rows"] -= sizes["rows_with_parameters"]
    constants, _ = nnls(sizes.div(table["seconds"], axis=0).to_numpy(), np.ones(len(table)))
    print(pd.Series(constants, sizes.columns).to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    main()
