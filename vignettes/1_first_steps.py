# %% [markdown]
# # First steps
#
# The Bangladesh Fertility Survey (Huq and Cleland, 1990) asked 1,934 women in 60 districts whether they used
# contraception. Women of one district are alike in ways that the survey did not record, so the model gives each
# district an intercept of its own.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import vbglmm
from vbglmm import plots

survey = vbglmm.datasets.load("contraception")
print(survey.head())

# %% [markdown]
# ## Fit
#
# The formula is lme4's: `(1 | district)` is the random intercept. `age` is in years from the sample's mean, and `livch`
# is the number of living children.

# %%
fit = vbglmm.fit("use ~ age + I(age^2) + urban + livch + (1 | district)", survey, family="binomial")
print(fit.summary())

# %% [markdown]
# Each row is a posterior: its mean, its SD, and an interval that holds the parameter with probability 0.95. The odds of
# use are about twice as high in a town as in the country round it. Had the fit not converged, the summary would begin
# by saying so.
#
# The same numbers come as DataFrames from `fixef()`, `varcorr()` and `ranef()`, and as pictures:

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
plots.coefficients(fit, ax=left)
plots.caterpillar(fit, ax=right)
plt.show()

# %% [markdown]
# ## Predict
#
# District 1 is in the data, and so has its own effect. District 99 is not, so its interval also spans the variation
# between districts.

# %%
women = pd.DataFrame({"age": 0, "urban": "Y", "livch": "2", "district": [1, 99]})
print(fit.predict(women).round(2))

# %% [markdown]
# ## Answer a question
#
# How much higher would the share of users be if all these women lived in towns than if none did? This averages over
# the women and the districts, and assumes that the model's association is causal.

# %%
print(fit.marginal_differences("urban").round(3))

# %% [markdown]
# Any other function of the parameters can be worked out from joint draws. At what age does use peak?

# %%
draws = fit.draws()
peak = -draws["age"] / (2 * draws["I(age ^ 2)"])
print(peak.quantile([0.025, 0.5, 0.975]).round(1))

# %% [markdown]
# `fit.save(path)` keeps the fit, and `vbglmm.load(path)` brings it back.
