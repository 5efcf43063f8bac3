# %% [markdown]
# # From a survey to its population
#
# The 2011 Canadian Election Study (Fournier et al., 2013) asked 2,231 people whether abortion should be banned. We want
# the share who think so in each province, and in the country. Small provinces were sampled heavily, and still have few
# answers.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import vbglmm

survey = vbglmm.datasets.load("election")
survey["ban"] = survey["abortion"] == "Yes"
fit = vbglmm.fit("ban ~ gender + urban + (1 | education) + (1 | province)", survey, "binomial")
print(fit.summary())

# %% [markdown]
# The model takes no survey weights. It learns how the answer varies between kinds of people, and the population's
# counts come in afterwards.
#
# ## The population
#
# That is a table with a row for each cell of the model's columns, and the cell's count. It would usually come from a
# census. Here we estimate it from the survey's design weights, which allow for the province and the size of the
# household, and so cannot correct for who chose to answer.

# %%
cells = ["province", "gender", "urban", "education"]
census = survey.groupby(cells)["weight"].sum().rename("N").reset_index()
print(census.head(3))

# %% [markdown]
# `within` averages each province's own cells, by their counts. `effects="conditional"` gives each cell the effects of
# its province and of its level of education.

# %%
population = {"newdata": census, "weights": "N", "effects": "conditional"}
provinces = fit.marginal_means(within="province", **population).sort_values("mean")
raw = survey.groupby("province")["ban"].agg(raw="mean", answers="size")
print(provinces.join(raw).round(3))
print(fit.marginal_means(**population).round(3))

# %%
ax = plt.subplots(figsize=(6, 3.6), layout="constrained")[1]
ax.hlines(provinces.index, provinces["lower"], provinces["upper"])
ax.plot(provinces["mean"], provinces.index, "o", label="Model, with 95% interval")
ax.plot(raw.loc[provinces.index, "raw"], provinces.index, "kx", label="Raw share")
ax.set_xlabel("Share who would ban abortion")
ax.legend(frameon=False)
plt.show()

# %% [markdown]
# New Brunswick, with the fewest answers and the highest raw share, moves furthest towards the others. A province's
# reliability says how much of its effect the data have settled.

# %%
effects = fit.ranef(reliability=True).query("group == 'province'")
print(effects.set_index("level")["reliability"].round(2).to_dict())

# %% [markdown]
# ## Comparisons
#
# `within` compares people as they are. `by` sets a column for everybody, and so compares like with like. Rural people
# have had less schooling, which is part of the first difference and not of the second.

# %%
gaps = {
    "as they are": fit.marginal_differences(within="urban", **population),
    "alike in all else": fit.marginal_differences("urban", **population),
}
print(pd.concat(gaps).round(3))

# %% [markdown]
# A ranking is uncertain too. The draws give each province's chance of having the lowest share.

# %%
draws = fit.marginal_means(within="province", **population, draws=4000)
print(draws.idxmin(axis=1).value_counts(normalize=True).round(2).head(3))
