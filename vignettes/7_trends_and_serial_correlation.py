# %% [markdown]
# # A smooth trend and serial correlation
#
# Belenky et al. (2003) measured the reaction times of 18 people each day while their sleep was cut to three hours. The
# usual model gives each person a straight line. That makes two claims: the slowing is steady, and a person's departures
# from their line are new each day.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import vbglmm
from vbglmm import plots

sleep = vbglmm.datasets.load("sleepstudy")
lines = vbglmm.fit("Reaction ~ Days + (Days | Subject)", sleep)

# %% [markdown]
# ## Let the trend bend, and bad days linger
#
# `s(Days)` is a line plus a curve, whose size the data choose. `ar1(Days | Subject)` gives each person a series in
# which neighbouring days are alike.

# %%
series = vbglmm.fit("Reaction ~ s(Days, k = 6) + ar1(Days | Subject)", sleep)
print(series.summary())

# %% [markdown]
# The fixed effect `s(Days)` is the average slowing a day. `sd(s(Days))` is the size of the bends, and its interval
# reaches nearly to zero, so the data ask for little more than a line. `rho` is high: most of a person's departure from
# the trend is still there the next day. `sigma` is the noise that does not carry over.

# %%
plots.curve(series, "Days")
plt.show()

# %% [markdown]
# ## Which model predicts new people best?

# %%
fits = {
    "intercepts": vbglmm.fit("Reaction ~ Days + (1 | Subject)", sleep),
    "lines": lines,
    "series": vbglmm.fit("Reaction ~ Days + ar1(Days | Subject)", sleep),
    "series and curve": series,
}
print(vbglmm.compare(fits, folds=6).round(1))

# %% [markdown]
# Read each `diff` against its `se_diff`. A constant for each person does worst, and the curve adds nothing to the
# series.
#
# ## Forecasts
#
# The two accounts of a person differ most about the future. Subject 308 ended far above the trend. A line of their own
# carries them further from it, while a series drifts back towards it. Beyond the last day, the smooth goes on straight.

# %%
ahead = pd.DataFrame({"Subject": 308, "Days": [9, 10, 12, 15]}, index=[9, 10, 12, 15])
forecasts = {
    "lines": lines.predict(ahead),
    "series": series.predict(ahead),
    "trend": series.predict(ahead, effects="zero"),
}
print(pd.concat(forecasts, axis=1).loc[:, (slice(None), ["mean", "sd"])].round())
