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
# Poisson's claim that, within a patient, a count's variance is its mean.
#
# ## Checking the fit
#
# A quantile residual says where a count falls in its own fitted distribution. Under a right model these are uniform, so
# the points on the left would follow the diagonal, and the three lines on the right would stay in their grey bands.

# %%
plots.quantile_residuals(poisson)
plt.show()
print(poisson.check())

# %% [markdown]
# Too many residuals are near 0 and 1, and more so where the counts are large. All three checks fail, but one fault can
# cause that: counts that vary too much also give extra zeros and outliers. So mend the dispersion first.

# %%
wider = vbglmm.fit(f"{fixed} + (1 | id)", epilepsy, "negativebinomial")
print(wider.check())

# %% [markdown]
# The spread and the outliers are now as expected. The zeros are on the edge of being too many. `zero="~ 1"` gives
# every spell one small chance of a zero that has nothing to do with the patient's rate.

# %%
inflated = vbglmm.fit(f"{fixed} + (1 | id)", epilepsy, "negativebinomial", zero="~ 1")
plots.quantile_residuals(inflated)
plt.show()
print(inflated.check())

# %% [markdown]
# ## Choosing a model
#
# That model passes. But there were other ways to mend the Poisson: extra zeros alone, or a trend for each patient.
# `compare` scores each model by how well it predicts patients that it has not seen.

# %%
fits = {
    "Poisson": poisson,
    "Poisson, zeros": vbglmm.fit(f"{fixed} + (1 | id)", epilepsy, "poisson", zero="~ 1"),
    "Poisson, slopes": vbglmm.fit(f"{fixed} + (time | id)", epilepsy, "poisson"),
    "negative binomial": wider,
    "negative binomial, zeros": inflated,
}
scores = vbglmm.compare(fits)
print(scores.round(1))
plots.comparison(scores)
plt.show()

# %% [markdown]
# `diff` is the loss in log predictive density against the best model, and `se_diff` its standard error. The negative
# binomial wins. What the extra zeros add to it is within one standard error, so they matter only if spells without
# seizures are of interest. The family does matter, since it gives the drug's effect an interval twice as wide:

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
