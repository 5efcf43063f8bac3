# %% [markdown]
# # Hybrid variational Bayes for a model of your own
#
# `vbglmm.hybrid` fits any model whose parameters fall into two kinds. A *Gaussian block* needs the gradient and the
# Hessian of the log density. A *conjugate factor* needs its closed-form update. We use it to smooth a series of counts:
#
# - yₜ ~ Poisson(exp fₜ).
# - The second differences of f are N(0, 1/τ), so a large τ makes a smooth curve.
# - τ has a gamma prior.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

from vbglmm import hybrid

size = 150
time = np.arange(size)
truth = 1.5 + np.sin(time / 12) + time / 200
counts = np.random.default_rng(0).poisson(np.exp(truth))

differences = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
roughness = sparse.csc_array(differences.T @ differences)

# %% [markdown]
# ## The Gaussian block
#
# The terms of the log density that hold f are Σ (yₜ fₜ − exp fₜ) − τ fᵀRf / 2, where R is `roughness`. The function
# gets a draw of f and the current factors, and puts E[τ] in place of τ. The Hessian is banded, so we keep it sparse.


# %%
def derivatives(draw, factors):
    rate, penalty = np.exp(draw["f"]), factors["tau"].mean[0, 0] * roughness
    return {"f": (counts - rate - penalty @ draw["f"], -penalty - sparse.diags_array(rate))}


# %% [markdown]
# ## The conjugate factor
#
# A gamma distribution is a Wishart of size one. Its update needs the number of differences, and their expected sum of
# squares, E[fᵀRf]. That takes only the covariances where R is not zero, which `selected_covariance` holds.

# %%
tau_prior = hybrid.Wishart(2, 5000.0)  # exponential, with mean 10,000


def update(factors):
    f = factors["f"]
    squares = f.mean @ roughness @ f.mean + (roughness * f.selected_covariance).sum()
    return {"tau": tau_prior.updated(size - 2, squares)}


# %% [markdown]
# ## Fit
#
# Start narrow, and near where the answer should be. Each round runs the stochastic algorithm on f, and then updates τ.

# %%
guess = np.polyval(np.polyfit(time, np.log(counts + 0.5), 6), time)
start = {"f": hybrid.Gaussian(guess, 1e4 * roughness + sparse.diags_array(counts + 0.5))}
result = hybrid.fit(derivatives, start, update, {"tau": tau_prior})
print(f"Converged: {result.converged}. E[τ] = {result.factors['tau'].mean[0, 0]:,.0f}.")

f = result.factors["f"]
print(f"The 95% band holds the truth at {np.mean(np.abs(f.mean - truth) < 1.96 * f.sd):.0%} of the times.")
_, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
ax.plot(time, counts, ".", color="0.6", label="counts")
ax.plot(time, np.exp(truth), "k--", label="true rate")
ax.plot(time, np.exp(f.mean), label="posterior median")
ax.fill_between(time, np.exp(f.mean - 1.96 * f.sd), np.exp(f.mean + 1.96 * f.sd), alpha=0.25)
ax.legend()
plt.show()

# %% [markdown]
# The approximation takes f and τ to be independent. The curve's band suffers little from that, but τ's own interval is
# too narrow, so do not report it. [The reference page](../docs/hybrid.md) covers the settings, and joining fits to
# separate pieces of the data.
