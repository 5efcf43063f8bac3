# %% [markdown]
# # Large data: pieces and Dask
#
# Given the fixed effects and the variances, one group says nothing about another. So the groups can be dealt into
# pieces, and the pieces fitted apart. These data are simulated, with fixed effects of −1.5 and 2.5 and an SD of 1.22.

# %%
import tempfile

import dask.dataframe as dd
import matplotlib.pyplot as plt

import vbglmm

formula = "y ~ x1 + (1 | id)"
data = vbglmm.datasets.simulate_logistic(5000)
whole = vbglmm.fit(formula, data, "binomial")
print(whole.summary())

# %% [markdown]
# ## Joining once, or until it settles
#
# The `meanfield` method multiplies the pieces' posteriors once. Each piece has a small-sample bias, and that does not
# average out. The default method goes back to the pieces until nothing moves, so their number does not matter.
# `across_pieces` refits with each number, and measures every shift in posterior SDs.

# %%
once = vbglmm.fit(formula, data, "binomial", method="meanfield")
_, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for panel, fit in zip(panels, (once, whole), strict=True):
    shifts = fit.across_pieces([1, 5, 25, 100])["shift"].unstack("parameter")
    shifts.plot(ax=panel, marker="o", logx=True, title=fit.diagnostics["method"], ylabel="Shift in posterior SDs")
plt.show()

# %% [markdown]
# ## Rows that do not fit in memory
#
# Pass a Dask DataFrame, and the call is otherwise the same. Here each group's rows are scattered over four Parquet
# files, and `fit` gathers them by group itself. Data this small would make one piece, so we ask for four.

# %%
with tempfile.TemporaryDirectory() as folder:
    dd.from_pandas(data.sample(frac=1.0, random_state=0, ignore_index=True), npartitions=4).to_parquet(folder)
    lazy = vbglmm.fit(formula, dd.read_parquet(folder), "binomial", pieces=4, progress=False)
    print(lazy.fixef().round(3), lazy.varcorr().round(3), sep="\n")
    print(f"{lazy.diagnostics['rounds']} rounds")
    print(lazy.predict().head().round(2))

# %% [markdown]
# The answer is the whole fit's. Predictions for the fitted rows are a Dask DataFrame too, so they can be written to
# disk without ever being in one place.
#
# ## On a cluster
#
# Add a client. The rows stay on the workers, and each round moves only the parameters and a few sums.
#
# ```py
# from dask.distributed import Client
#
# with Client("tcp://scheduler:8786") as client:
#     fit = vbglmm.fit(formula, dd.read_parquet("visits/"), "binomial", client=client)
#     fit.ranef(lazy=True).to_parquet("effects/")
# ```
#
# [Large data](../docs/large-data.md) gives the limits, and the measured cost of 50 million rows.
