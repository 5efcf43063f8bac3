"""Times one package on one workload, in a process of its own, and prints the seconds and the peak megabytes."""

import contextlib
import io
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.workloads import LARGE_CROSSED, WORKLOADS


def peak_megabytes():
    """The high-water mark of resident memory. Unlike getrusage's, it owes nothing to the parent process."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024 if status.exists() else float("nan")


def with_vbglmm(workload, data, **options):
    import vbglmm

    fit = vbglmm.fit(workload.formula, data, workload.family, **options)
    assert fit.converged
    return str(fit.summary())


def with_glmm(workload, data):
    import glmm

    data = data.astype(dict.fromkeys(workload.groups, "category"))
    fit = glmm.fit(data, workload.formula, workload.family, satterthwaite=False)
    assert fit.converged, "glmm did not converge"
    return fit.summary()


def with_gpboost(workload, data):
    import formulaic
    import gpboost

    slopes = {}
    if workload.slope:
        slopes = {"group_rand_coef_data": data[[workload.slope]].to_numpy(float), "ind_effect_group_rand_coef": [1]}
    likelihood = "bernoulli_logit" if workload.family == "binomial" else workload.family
    model = gpboost.GPModel(group_data=data[list(workload.groups)].to_numpy(), likelihood=likelihood, **slopes)
    offset = np.log(data[workload.exposure].to_numpy(float)) if workload.exposure else None
    X = np.asarray(formulaic.model_matrix(workload.fixed, data), dtype=float)
    model.fit(y=data[workload.response].to_numpy(float), X=X, offset=offset)
    return model.get_coef(std_err=True)


def main():
    package, name, path = sys.argv[1:]
    run, workload, data, seconds = globals()[f"with_{package}"], WORKLOADS[name], pd.read_csv(path), []
    with contextlib.redirect_stdout(io.StringIO()):
        if len(data) > 10_000:  # imports and compilation are not timed
            run(WORKLOADS["six_cities"], pd.read_csv(Path(path).with_name("six_cities.csv")))
            if package == "vbglmm" and name in LARGE_CROSSED:
                with_vbglmm(workload, data[:5000], solver="iterative")
        while len(seconds) < 30 and (sum(seconds) < 3.0 or (len(data) <= 10_000 and len(seconds) < 2)):
            started = time.perf_counter()
            run(workload, data)
            seconds.append(time.perf_counter() - started)
    print(min(seconds), peak_megabytes())


if __name__ == "__main__":
    main()
