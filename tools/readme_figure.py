"""Draw the README's figure: the six cities posterior over that of a long MCMC run."""

from pathlib import Path

from matplotlib.figure import Figure

import vbglmm

model = "wheeze ~ age + smoke + (1 | id)", vbglmm.datasets.load("six_cities"), "binomial"
figure = Figure(figsize=(10, 2.4), layout="constrained")
fit = vbglmm.fit(*model)
vbglmm.plots.against_mcmc(fit, fit.mcmc(5000), axes=figure.subplots(1, 4))
figure.savefig(Path(__file__).parent.parent / "docs" / "figures" / "six-cities.png", dpi=100)
