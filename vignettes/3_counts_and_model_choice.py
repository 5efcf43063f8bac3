# %% [markdown]
# # Counts, offsets and model choice
#
# Thall and Vail (1990) counted the seizures of 59 patients over a baseline of eight weeks, and then over four spells of
# two weeks on progabide or a placebo.

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd

import vbglmm
from vbglmm import plots

epilepsy = vbglmm.datasets.load("epilepsy")
print(epilepsy.head(6))

# %% [markdown]
# ## An offset turns counts into rates
#
# A longer spell holds more seizures. `offset(log(weeks))` makes the expected count proportional to its length, so the
# coefficients describe seizures a week.

# %%
fixed = "seizures ~ time * treatment + offset(log(weeks))"
poisson = vbglmm.fit(f"{fixed} + (1 | id)", epilepsy, family="poisson")
print(poisson.summary())

# %% [markdown]
# The interaction is the drug's effect on the trend, and it looks small and well measured. But that rests on the
# Poisson's claim that, within a patient, a count's variance is its mean. If so, Pearson residuals have an SD near 1:

# %%
print(f"{poisson.residuals('pearson').std():.2f}")

# %% [markdown]
# ## Choosing a model
#
# The counts vary more than that. Patients might have trends of their own, or the counts might just be noisier, as a
# negative binomial allows. `compare` scores each model by how well it predicts patients that it has not seen.

# %%
fits = {
    "Poisson": poisson,
    "Poisson, slopes": vbglmm.fit(f"{fixed} + (time | id)", epilepsy, "poisson"),
    "negative binomial": vbglmm.fit(f"{fixed} + (1 | id)", epilepsy, "negativebinomial"),
    "negative binomial, slopes": vbglmm.fit(f"{fixed} + (time | id)", epilepsy, "negativebinomial"),
}
scores = vbglmm.compare(fits)
print(scores.round(1))
plots.comparison(scores)
plt.show()

# %% [markdown]
# `diff` is the loss in log predictive density against the best model, and `se_diff` its standard error. The negative
# binomial wins, and what slopes add to it is within two standard errors. The choice matters, because the better models
# give the drug's effect an interval twice as wide:

# %%
effect = poisson.fixef().index[-1]
print(pd.DataFrame({name: fit.ratios().loc[effect] for name, fit in fits.items()}).T.round(3))

# %% [markdown]
# ## The skin cancer trial
#
# Greenberg et al. (1990) counted new skin cancers in 1,683 people for up to five years. The data come with Fitzmaurice,
# Laird and Ware's *Applied Longitudinal Analysis*, and not with vbglmm. To run this part, set `VBGLMM_SKIN` to a CSV
# file with the columns `id`, `y`, `age`, `skin`, `gender`, `exposure` and `year`.

# %%
if path := os.environ.get("VBGLMM_SKIN"):
    skin, common = pd.read_csv(path), "y ~ age + skin + gender + exposure"
    endings = ["(1 | id)", "year + (1 | id)", "year + I(year^2) + (1 | id)", "year + (year | id)"]
    print(vbglmm.compare({end: vbglmm.fit(f"{common} + {end}", skin, "poisson") for end in endings}).round(1))
