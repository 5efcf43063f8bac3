# %% [markdown]
# # A trial with dropouts
#
# Proudfoot et al. (2003) gave people with depression either a computer course called Beat the Blues, or treatment as
# usual. They scored each patient on the Beck Depression Inventory at the start, and after 2, 3, 5 and 8 months. Many
# patients left before the end.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import vbglmm
from vbglmm import plots

trial = vbglmm.datasets.load("depression")
trial["month"] = trial["visit"].str[1:].astype(int)
print(pd.crosstab(trial["treatment"], trial["visit"]))

# %% [markdown]
# ## The mixed model for repeated measures
#
# An analysis of those who stayed would be biased if they differ from those who left. The MMRM keeps every score. It has
# a mean for each arm at each visit, and any covariance among a patient's errors. It is valid if leaving depends only on
# what was seen, such as earlier scores.

# %%
formula = "bdi ~ baseline + treatment * visit"
mmrm = vbglmm.fit(formula, trial, residual="us(visit | id)")
print(mmrm.varcorr().round(2))

# %% [markdown]
# ## The effect of treatment at each visit

# %%
print(mmrm.marginal_differences(["treatment", "visit"], reference="TAU").round(1))

# %%
plots.curve(mmrm, "visit", by="treatment", points=False)
plt.show()

# %% [markdown]
# The course is ahead by a few points at first, and the gap has narrowed by the eighth month, where the interval is
# wide on both sides of zero.
#
# ## Would a simpler covariance do?
#
# Cross-validation holds out whole patients, so it can rank the covariances.

# %%
fits = {
    "unstructured": mmrm,
    "by arm": vbglmm.fit(formula, trial, residual="us(visit | id, by = treatment)"),
    "one correlation": vbglmm.fit(formula, trial, residual="cs(visit | id)"),
    "fading with time": vbglmm.fit(formula, trial, residual="ou(month | id)"),
    "independent": vbglmm.fit(formula, trial),
}
print(vbglmm.compare(fits, by="id").round(1))

# %% [markdown]
# Independent errors are far worse than any of the others, and one correlation predicts better than six. A trial's
# protocol usually names `us` beforehand all the same, since it cannot be wrong about the pattern.
#
# `check` reads the errors after their correlation has been taken out, so it would find any that is left.

# %%
print(mmrm.check(time="month", by="id"))

# %% [markdown]
# None is left, but a few scores are further out than a Gaussian allows. A report should show that its conclusion holds
# without them.
#
# ## What would a dropout have scored?
#
# Patient 1 started at 29, scored 2 at both of the first visits, and left. The mean is that of all patients with this
# baseline and treatment. A new observation of this patient follows their own scores too.

# %%
missed = pd.DataFrame({"id": 1, "baseline": 29, "treatment": "TAU", "visit": ["m5", "m8"]}, index=["m5", "m8"])
both = {"patients like this": mmrm.predict(missed), "this patient": mmrm.predict(missed, kind="response")}
print(pd.concat(both).round(1))

# %% [markdown]
# The intervals reach below zero, which no score can: a Gaussian is only a rough model near the end of a scale.
# `simulate(n, missed, effects="conditional")` draws such visits jointly, for a sensitivity analysis.
