# %% [markdown]
# # Two traits
#
# Pupils in 40 English schools had two marks in science: one for a written paper, and one for coursework that their own
# teachers marked (Rasbash et al. 2000). Many lack one of the two.

# %%
import matplotlib.pyplot as plt

import vbglmm

pupils = vbglmm.datasets.load("gcse")
print(pupils[["written", "course"]].notna().value_counts())

# %% [markdown]
# ## One model for both
#
# `mvbind` gives each mark its own coefficients. The tag `p` correlates a school's two effects, and `rescor` is the
# correlation between a pupil's two errors. A pupil with one mark still counts.

# %%
fit = vbglmm.fit("mvbind(written, course) ~ gender + (1 | p | school)", pupils)
print(fit.varcorr().round(2))
print(fit.icc().round(2))

# %% [markdown]
# A pupil's two marks go together. A school's two effects may hardly do so, as the figure shows too. Two separate
# models would give each SD, but neither correlation.

# %%
effects = fit.ranef().pivot(index="level", columns="term", values="mean")
effects.plot.scatter("written(Intercept)", "course(Intercept)", title="Each school's effects, in marks")
plt.show()

# %% [markdown]
# ## Is the gap between boys and girls the same in both?
#
# Only a joint posterior can compare coefficients across responses.

# %%
print(fit.marginal_differences("gender").round(2))
print(fit.contrast({"written(gender[T.M])": 1, "course(gender[T.M])": -1}).round(2))

# %% [markdown]
# Boys do better on the paper, and girls on the coursework.
#
# ## The missing marks
#
# `kind="response"` predicts a missing mark from the pupil's school, their gender and their other mark. Without that
# other mark the interval is wider, and the same for all pupils of one school and gender.

# %%
lacking = pupils[pupils["course"].isna()].head(4)
given = fit.predict(lacking, kind="response").xs("course", axis=1, level="response")
print(lacking.join(given.round(1)))

alone = fit.predict(lacking[["school", "gender"]], kind="response").xs("course", axis=1, level="response")
print(alone.round(1))

# %% [markdown]
# ## Check each response

# %%
print(fit.check())

# %% [markdown]
# The written marks suit a Gaussian. A few coursework marks are too far out for one, so trust the means above more than
# the ends of a pupil's interval.
