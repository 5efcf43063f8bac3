# %% [markdown]
# # A factorial experiment, with crossed subjects and items
#
# De Boeck and Wilson (2004) report how 316 people answered 24 items on verbal aggression. The items cross three
# factors: the behaviour (`btype`), whether the person would want to do it or would do it (`mode`), and who is to blame
# (`situ`). Each cell has two items. This goes from that table to the results section of a paper.

# %%
import matplotlib.pyplot as plt

import vbglmm
from vbglmm import plots

answers = vbglmm.datasets.load("verbagg")

# %% [markdown]
# ## The model
#
# People and items are both samples, so both are random. `mode` varies within a person, and people may differ in its
# effect. Without that slope, its test would be too sure of itself.

# %%
formula = "r2 ~ btype * mode + situ + Gender * mode + Anger + (mode | id) + (1 | item)"
fit = vbglmm.fit(formula, answers, "binomial")
print(fit.converged)
print(fit.anova().round(3))

# %% [markdown]
# The tests are of type III, and need no special contrasts. The three factors of the design all matter. So does the
# interaction of `mode` with `Gender`, so we look at `mode` for each gender, and at the size of the difference.

# %%
print(fit.anova(by="Gender").xs("mode", level="term").round(3))
print(fit.marginal_differences(["mode", "Gender"]).round(3))
print(fit.marginal_differences(["mode", "Gender"], interaction=True).round(3))

# %% [markdown]
# These are differences in the probability of a yes, averaged over people and items. Women hold back more of what they
# want to do than men do.
#
# ## A quantity that no call has
#
# What share of the wish to curse, scold or shout is acted on? Ask a table for its draws, and do the arithmetic.

# %%
means = fit.marginal_means(["mode", "btype"], draws=4000)
acted_on = means["do"] / means["want"]
acted_on["curse - shout"] = acted_on["curse"] - acted_on["shout"]
print(vbglmm.summarize(acted_on).round(2))

# %% [markdown]
# ## The figure and the table

# %%
plots.curve(fit, "btype", by="mode", facets="Gender", average=True)
plt.show()

# %%
simpler = vbglmm.fit("r2 ~ btype + mode + situ + Gender + Anger + (1 | id) + (1 | item)", answers, "binomial")
labels = {"mode[T.want]": "Want, against do", "Anger": "Trait anger", "id": "people", "item": "items"}
table = vbglmm.table({"Main effects": simpler, "Full model": fit}, labels=labels, digits=2)
print(table)

# %% [markdown]
# `table.to_latex()` and `table.to_markdown()` write it for the manuscript. The coefficients are log odds against each
# factor's first level, so in the full model, that of `mode` is for cursing, in women. The tests and the means above do
# not depend on that choice.
