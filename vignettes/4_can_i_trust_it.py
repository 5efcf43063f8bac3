# %% [markdown]
# # Can I trust it?
#
# Variational Bayes has a name for intervals that are too narrow. The six cities study (Fitzmaurice and Laird, 1993) is
# a hard test: each of 537 children gives only four binary answers, so their effects are far from normal. Here two
# variational methods meet an exact sampler, all under the same priors.

# %%
import arviz as az
import matplotlib.pyplot as plt

import vbglmm
from vbglmm import plots

model = "wheeze ~ age + smoke + (1 | id)", vbglmm.datasets.load("six_cities"), "binomial"
priors = vbglmm.Priors.wishart()
meanfield = vbglmm.fit(*model, priors=priors, method="meanfield")
structured = vbglmm.fit(*model, priors=priors)
chains = vbglmm.mcmc(*model, priors=priors, progress=False)

# %% [markdown]
# ## Check the sampler first
#
# `mcmc` returns ArviZ data. R-hat should be near 1, and the effective sample sizes in the hundreds or more.

# %%
names = ["Intercept", "age", "smoke", "1|id_sigma"]
print(az.summary(chains, var_names=names)[["mean", "sd", "ess_bulk", "r_hat"]])

# %% [markdown]
# ## Mean-field is too sure
#
# `shift` is the error of a median, in posterior SDs, and `width_ratio` should be 1. The mean-field method treats the
# children's effects as normal, and as independent of their SD. That SD comes out too low and much too certain.

# %%
print(meanfield.against_mcmc(chains).round(2))
plots.against_mcmc(meanfield, chains)
plt.show()

# %% [markdown]
# ## The default method matches
#
# `structured` drops both assumptions. What differences remain are about the size of the sampler's own noise.

# %%
print(structured.against_mcmc(chains).round(2))
plots.against_mcmc(structured, chains)
plt.show()

# %% [markdown]
# ## The rest of ArviZ
#
# `to_arviz` uses the same names as `mcmc` and Bambi, so ArviZ's tools treat them alike. Its draws are independent,
# which makes their R-hat perfect whatever the fit's quality. Only a comparison with a sampler tests accuracy.

# %%
exported = structured.to_arviz()
print(az.summary(exported, var_names=names, kind="stats"))

# %% [markdown]
# ## For your own model
#
# 1. Read the summary's notes, and look at `fit.converged`.
# 2. With one grouping factor, run `vbglmm.mcmc` once on the final model. With several, pass Bambi's result to
#    `against_mcmc`.
# 3. Remember that this checks the computation. `plots.predictive` and `plots.residuals` check the model.
