"""The memory that warm starts hold."""

import gc
import tracemalloc

import numpy as np
import pytest

from vbglmm.inference.conditional import starts
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.sweep.layout import arrange

BUDGET_BYTES = 1_000_000
ROWS = 6000


@pytest.mark.parametrize("terms", ["ar1(t) + (1 | h)", "(1 | g)"])
def test_the_starts_fill_their_budget_and_no_more(terms, make_model, monkeypatch):
    """Under the series a start also holds two numbers a row, which here are most of it."""
    monkeypatch.setattr(starts, "_BUDGET_BYTES", BUDGET_BYTES)
    generator = np.random.default_rng(0)
    row = np.arange(ROWS)
    data = {"y": generator.poisson(2.0, ROWS), "t": row % 50, "h": row % 7, "g": row // 4}
    model = make_model(f"y ~ {terms}", data, "poisson")
    parameters = model.parameters
    conditional = make_conditional(parameters, arrange(model), "blocks")
    thetas = np.linspace(-1.0, -0.5, 30)[:, None] * np.ones(len(parameters.variance.names))
    warm = starts.WarmStarts(conditional.pattern)

    def solve(hyper):
        assert warm.solve(conditional, hyper, parameters.fixed.prior, hyper.theta, 1e-3).converged

    first, *others = hyperparameters_at(parameters.variance, thetas)
    solve(first)  # it loads the kernels, which would be slow to trace
    tracemalloc.start()
    try:
        for hyper in others:
            solve(hyper)
        gc.collect()
        before = tracemalloc.get_traced_memory()[0]
        warm._kept.clear()
        held = before - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 0.8 * BUDGET_BYTES < held < 1.05 * BUDGET_BYTES  # the excess is Python's own objects
