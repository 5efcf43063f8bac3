"""What each shortcut of the tables buys: a call is timed with it and without it, on 20,000 rows in groups of ten.

Usage: python benchmarks/ablation_of_results.py

The move is the largest difference between the two tables, in posterior SDs. Most of it is the noise of 4,000 draws.
"""

import time
from unittest.mock import patch

import numpy as np
from speed.predictions import simulate

import vbglmm

DRAW_EVERY_ROW = "vbglmm.results.predict.predictor.Predictor._integrate"
DRAW_EVERY_EFFECT = "vbglmm.posterior.curves.is_quicker_alone"
REPLACEMENTS = {
    DRAW_EVERY_ROW: lambda predictor, request, summary: np.ones(len(summary), dtype=bool),
    DRAW_EVERY_EFFECT: lambda effects, parameters: False,
}
CASES = {
    "Quadrature, ordinal": (DRAW_EVERY_ROW, "grade ~ x + (1 | g)", "ordinal", {}, vbglmm.Fit.predict),
    "Quadrature, zero=": (DRAW_EVERY_ROW, "inflated ~ x + (1 | g)", "poisson", {"zero": "~ x"}, vbglmm.Fit.predict),
    "Curves alone": (DRAW_EVERY_EFFECT, "binary ~ s(x) + f + (1 | g)", "binomial", {}, vbglmm.Fit.marginal_means),
}


def timed(call, fit):
    start = time.perf_counter()
    table = call(fit)
    return table.to_numpy().reshape(len(table), 4, -1), time.perf_counter() - start


def main() -> None:
    data = simulate(20_000, 10)
    for name, (target, formula, family, arguments, call) in CASES.items():
        fit = vbglmm.fit(formula, data, family, **arguments)
        call(fit)  # loads the kernels
        table, seconds = timed(call, fit)
        with patch(target, REPLACEMENTS[target]):
            other, other_seconds = timed(call, fit)
        moves = np.abs(table - other) / table[:, 1:2]
        print(f"{name}: {other_seconds / seconds:.0f} times as long without it, and a move of {moves.max():.2f}")


if __name__ == "__main__":
    main()
