# %% [markdown]
# # Planning a study
#
# In the study of Belenky et al. (2003), reactions slowed by about 10 ms for each day of restricted sleep. Suppose that
# we hope a short nap will cut that by 4 ms a day. How many people does a trial of five days need?

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import vbglmm
from vbglmm import plots
from vbglmm.priors import HalfNormal, Normal

pilot = vbglmm.fit("Reaction ~ Days + (Days | Subject)", vbglmm.datasets.load("sleepstudy"))
values = pd.concat([pilot.fixef(), pilot.varcorr()])["mean"].to_dict()
values |= {"arm[T.nap]": 0.0, "Days:arm[T.nap]": -4.0}
print(pd.Series(values).round(2))

# %% [markdown]
# ## Power
#
# A design is a table without a response. We simulate responses from those values, fit each, and count how often the
# term of interest is found.

# %%
formula = "Reaction ~ Days * arm + (Days | Subject)"


def design(people, days):
    rows = pd.DataFrame({"Subject": np.repeat(range(people), days), "Days": np.tile(range(days), people)})
    return rows.assign(arm=np.where(rows["Subject"] % 2, "nap", "control"))


def power(rows, studies=100):
    responses = vbglmm.simulate(formula, rows, parameters=values, n=studies)
    first = vbglmm.fit(formula, rows.assign(Reaction=responses["sim_1"]))
    return np.mean([first.refit(y).anova().loc["Days:arm", "p"] < 0.05 for _, y in responses.items()])


plans = [(100, 5), (220, 5), (100, 10)]
print(pd.Series({plan: power(design(*plan)) for plan in plans}).rename_axis(["people", "days"]).round(2))

# %% [markdown]
# With 100 studies a plan, each figure has a standard error of up to 0.05. Run a thousand for the one that goes in the
# protocol. Five days need about 220 people. Ten days do about as well with under half as many, since each person's
# slope is then measured far better.
#
# ## The priors for the protocol
#
# A protocol should state its priors. Here every fixed effect but the intercept shares one, as do the two SDs. Any
# simulated response will do to set the model up, since no prior is left to take its scale from the data.

# %%
priors = {"Intercept": Normal(250, 30), "fixef": Normal(0, 12), "sd": HalfNormal(15), "sigma": HalfNormal(40)}
rows = design(100, 10)
rows["Reaction"] = vbglmm.simulate(formula, rows, parameters=values)["sim_1"]
fit = vbglmm.fit(formula, rows, priors=priors)
prior = fit.prior()
plots.curve(prior, "Days", facets="arm", kind="response", effects="marginal", points=False)
plt.show()

# %% [markdown]
# The priors start people at plausible times, and by the last day allow more than could happen, even a negative time.
# That is vague, and harmless beside a thousand rows. This is how much the trial would narrow the effect of the nap:

# %%
print(pd.DataFrame({"prior": prior.fixef()["sd"], "after the trial": fit.fixef()["sd"]}).round(1))
