# %% [markdown]
# # Can I trust it?
#
# Variational Bayes has a name for intervals that are too narrow. You need not take ours on trust: any fit can be
# checked against an exact sampler, with the same model and priors, in one call and a few seconds.
#
# The six cities study (Fitzmaurice and Laird, 1993) is a hard test. Each of 537 children gives only four binary
# answers, so their effects are far from normal.

# %%
import arviz as az
import matplotlib.pyplot as plt

import vbglmm
from vbglmm import plots

model = "wheeze ~ age + smoke + (1 | id)", vbglmm.datasets.load("six_cities"), "binomial"
fit = vbglmm.fit(*model)
print(fit.against_mcmc().round(2).to_string())

# %% [markdown]
# `shift` is the error of a median, in posterior SDs, and `width_ratio` should be 1. The sampler has noise of its own,
# which `shift_error` measures. A shift within about two of those may be nothing but that noise.
#
# ## What a poor fit looks like
#
# The mean-field method treats the children's effects as normal, and as independent of their SD. That SD comes out too
# low and much too certain. Here the draws are kept, to use them more than once.

# %%
meanfield = vbglmm.fit(*model, method="meanfield")
chains = meanfield.mcmc(progress=False)
print(meanfield.against_mcmc(chains).round(2).to_string())
plots.against_mcmc(meanfield, chains)
plt.show()

# %% [markdown]
# Those chains started from the poor fit, and left it behind: a fit only starts the sampler and sets its first
# coordinates. Under the same priors, the default method agrees with them.

# %%
plots.against_mcmc(vbglmm.fit(*model, priors=vbglmm.Priors.wishart()), chains)
plt.show()

# %% [markdown]
# ## Checking the sampler
#
# `mcmc` warns of divergences, a high R-hat or a low effective sample size. It returns ArviZ data, so you can also look
# for yourself.

# %%
names = ["Intercept", "age", "smoke", "1|id_sigma"]
print(az.summary(chains, var_names=names)[["mean", "sd", "ess_bulk", "r_hat"]])
print("Divergences:", int(chains.sample_stats["diverging"].sum()))

# %% [markdown]
# `fit.to_arviz()` has the same names. Its draws are independent, which makes their R-hat perfect whatever the fit's
# quality, so only a comparison with a sampler tests accuracy.
#
# ## Nested and crossed factors
#
# The check matters most with several factors, since the effects of all but the largest are approximated as normal.
# These are ticks on grouse chicks, within broods, within locations (Elston et al., 2001).

# %%
ticks = vbglmm.datasets.load("grouseticks")
nested = vbglmm.fit("TICKS ~ C(YEAR) + cHEIGHT + (1 | LOCATION) + (1 | BROOD) + (1 | INDEX)", ticks, "poisson")
print(nested.against_mcmc()[["shift", "shift_error", "width_ratio"]].round(2))

# %% [markdown]
# ## When a fit doubts itself
#
# Every fit measures how near it is to the ways in which the approximation goes wrong. If it is too near, it is sampled
# exactly instead. These counts of salamanders (Price et al., 2016) may have extra zeros, or none at all.

# %%
salamanders = vbglmm.datasets.load("salamanders")
inflated = vbglmm.fit("count ~ mined + (1 | site)", salamanders, "negativebinomial", zero="~ 1", progress=False)
print(inflated.summary())

# %% [markdown]
# The logit of an extra zero has a long, flat tail, which only the prior ends. The result is an ordinary fit, whose
# predictions and checks rest on the exact draws.
#
# ## For your own model
#
# 1. Read the summary's notes, and look at `fit.converged`.
# 2. Explore with `fit`, and run `fit.against_mcmc()` once on the final model. A shift of 0.1 moves a 95% interval by a
#    fortieth of its length. If the differences matter to you, refit with `method="nuts"`.
# 3. Remember that this checks the computation. `plots.predictive` and `plots.residuals` check the model.
