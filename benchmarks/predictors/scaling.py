"""Time large models with several predictors, beside a binary response on the same rows.

    python benchmarks/predictors/scaling.py [ROWS]

There are eight rows a group. A time runs from the table to a summary, and is the better of two.
"""

import sys
import time

import numpy as np
import pandas as pd

import vbglmm

FORMULA = "{} ~ x + (1 | g)"
MODELS = {
    "Binary": (FORMULA.format("binary"), {"family": "binomial"}),
    "Three categories": (FORMULA.format("category"), {"family": "categorical"}),
    "Poisson, with `(1 \\| g)` in `zero=` too": (FORMULA.format("count"), {"family": "poisson", "zero": "~ (1 | g)"}),
    "Two Gaussian responses": ("mvbind(a, b) ~ x + (1 | p | g)", {}),
    "A curve": ("decay ~ top * exp(-rate * t)", {"nonlinear": {"top": "~ (1 | g)", "rate": "~ 1"}}),
}


def simulate(rows):
    generator = np.random.default_rng(0)
    group = np.arange(rows) // 8
    x, t = generator.normal(size=rows), generator.uniform(0.0, 3.0, rows)
    first, second = 0.8 * generator.normal(size=(2, group[-1] + 1))[:, group]
    logits = np.column_stack([np.zeros(rows), 0.5 * x + first, -0.5 * x + second])
    noise = generator.normal(size=(2, rows))
    return pd.DataFrame(
        {
            "g": group,
            "x": x,
            "t": t,
            "binary": (generator.logistic(size=rows) < logits[:, 1]).astype(int),
            "category": (logits + generator.gumbel(size=logits.shape)).argmax(axis=1),
            "count": generator.poisson(np.exp(1.0 + logits[:, 1])) * (generator.logistic(size=rows) > second - 1.0),
            "a": logits[:, 1] + noise[0],
            "b": logits[:, 2] + 0.5 * noise[0] + noise[1],
            "decay": (5.0 + first) * np.exp(-0.7 * t) + 0.3 * noise[0],
        }
    )


def timed(formula, table, arguments):
    start = time.perf_counter()
    fit = vbglmm.fit(formula, table, progress=False, **arguments)
    str(fit.summary())
    return time.perf_counter() - start, fit


if __name__ == "__main__":
    table = simulate(int(float([*sys.argv, 1e6][1])))
    print("| Model | Seconds | Over the binary's | Doubts | First SD, of 0.8 |\n|---|---|---|---|---|")
    unit = None
    for name, (formula, arguments) in MODELS.items():
        (first, _), (second, fit) = (timed(formula, table, arguments) for _ in range(2))
        seconds = min(first, second)
        unit = unit or seconds
        doubts, sd = len(fit.diagnostics["doubts"]), fit.varcorr()["mean"].iloc[0]
        cells = f"{seconds:.1f} | {seconds / unit:.1f} | {doubts} | {sd:.3f}"
        print(f"| {name} | {cells} |", flush=True)
