# %% [markdown]
# # Growth curves
#
# Draper and Smith (1998) give the girth of five orange trees, in millimetres, at seven ages in days. Growth slows as a
# tree matures, so a straight line is the wrong shape, and a polynomial would say nothing about the final size.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import vbglmm
from vbglmm import plots

trees = vbglmm.datasets.load("orange")
print(trees.pivot(index="age", columns="Tree", values="circumference"))

# %% [markdown]
# ## A curve whose parameters mean something
#
# A logistic curve rises to the girth `final`, is half way there at the age `middle`, and takes about `pace` days to go
# from a half to three quarters. Each of the three gets a formula. Here the trees differ in their final girth alone.

# %%
curve = "circumference ~ final / (1 + exp((middle - age) / pace))"
parameters = {"final": "~ 1 + (1 | Tree)", "middle": "~ 1", "pace": "~ 1"}
fit = vbglmm.fit(curve, trees, nonlinear=parameters)
print(fit.summary(priors=True))

# %% [markdown]
# No starting values were needed. The default priors come from a fit to the pooled rows, and are far wider
# than the posterior. Five trees say little about an SD, so its posterior is skewed, and the fit was sampled.

# %%
plots.curve(fit, "age")
plt.show()

# %% [markdown]
# ## Each tree, and a new one
#
# `part` gives one parameter's own linear model. A tree that was not in the data gets the whole population's spread.

# %%
some = pd.DataFrame({"Tree": [1, 2, 3, 4, 5, 6]}, index=[1, 2, 3, 4, 5, "new"])
print(fit.part("final").predict(some).round(0))

# %% [markdown]
# ## Any question about the curve
#
# The growth in a day is the curve's slope. The age at which a tree has nine tenths of its final girth is a function of
# the draws.

# %%
print(fit.marginal_slopes("age", by={"age": [200, 700, 1500]}).round(3))

draws = fit.draws()
mature = draws["middle(Intercept)"] + 2.197 * draws["pace(Intercept)"]  # 2.197 is the logit of 0.9
print(vbglmm.summarize(mature.to_frame("age at nine tenths")).round(0))

# %% [markdown]
# ## Do the trees also differ in their timing?
#
# A second effect answers that. The tag `p` lets the two effects of a tree be correlated.

# %%
both = {"final": "~ 1 + (1 | p | Tree)", "middle": "~ 1 + (1 | p | Tree)", "pace": "~ 1"}
richer = vbglmm.fit(curve, trees, nonlinear=both)
print(richer.varcorr().round(2))

# %% [markdown]
# The SD of `middle` could be next to nothing or some months, and the correlation could be almost anything. Five trees
# cannot tell, and the simpler model will do.
