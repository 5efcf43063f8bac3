# %% [markdown]
# # What a mixed model is
#
# In the sleep study (Belenky et al., 2003), 18 people's reaction times were measured on ten days of short sleep. We
# want to know how fast people slow down: on average, and one by one. There are three ways to use such data.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import vbglmm
from vbglmm import plots

sleep = vbglmm.datasets.load("sleepstudy")

# %% [markdown]
# ## Complete pooling
#
# Fit one line to all 180 rows, as if they came from 180 people.

# %%
pooled = vbglmm.fit("Reaction ~ Days", sleep)
print(pooled.fixef().round(1))

# %% [markdown]
# ## No pooling
#
# Fit a line to each person, as if the other 17 said nothing about them. Ten rows give a noisy slope, so these slopes
# differ more than the people do.

# %%
alone = pd.Series({person: np.polyfit(rows.Days, rows.Reaction, 1)[0] for person, rows in sleep.groupby("Subject")})
print(f"The separate slopes run from {alone.min():.1f} to {alone.max():.1f} ms a day.")

# %% [markdown]
# ## Partial pooling
#
# A mixed model gives each person a line, and says that the lines come from one population. The population's mean line
# is the *fixed effects*. Each person's departure from it is a pair of *random effects*, whose spread the data estimate.

# %%
mixed = vbglmm.fit("Reaction ~ Days + (Days | Subject)", sleep)
print(mixed.summary())

# %% [markdown]
# The mean slope is that of the pooled fit, with a wider interval: 18 people say less about people than 180 would.
# `sd(Days|Subject)` is how much slopes really differ, once the noise is allowed for.
#
# ## Shrinkage
#
# Each person's estimate is pulled from their own line towards the population's. An unusual line moves furthest, since
# luck is the likeliest reason that it is unusual.

# %%
plots.shrinkage(mixed)
plt.show()

# %% [markdown]
# The fewer rows a person has, the more their estimate borrows from the others. Keep only the first two days of subject
# 335, the one person who got faster, and the model no longer believes that they do:

# %%
fewer = vbglmm.fit(mixed.formula, sleep[(sleep.Subject != 335) | (sleep.Days < 2)])
_, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for panel, fit, title in zip(panels, (mixed, fewer), ("All ten days", "Two days of subject 335"), strict=True):
    plots.curve(fit, "Days", by="Subject", levels=[308, 335], ax=panel).set_title(title)
plt.show()

# %% [markdown]
# ## Does it predict better?
#
# Hide each person's last three days, and predict them from the first seven.

# %%
early, late = sleep[sleep.Days < 7], sleep[sleep.Days >= 7]
lines = {person: np.polyfit(rows.Days, rows.Reaction, 1) for person, rows in early.groupby("Subject")}
guesses = {
    "complete pooling": vbglmm.fit(pooled.formula, early).predict(late)["mean"],
    "no pooling": np.array([np.polyval(lines[row.Subject], row.Days) for row in late.itertuples()]),
    "partial pooling": vbglmm.fit(mixed.formula, early).predict(late)["mean"],
}
for name, guess in guesses.items():
    print(f"{name}: root mean squared error {np.sqrt(np.mean((late.Reaction - guess) ** 2)):.1f} ms")
