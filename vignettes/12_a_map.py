# %% [markdown]
# # A map
#
# Cressie and Read (1985) counted sudden infant deaths in the 100 counties of North Carolina, from 1974 to 1978. A small
# county's rate rests on a handful of deaths, so a map of raw rates shows mostly noise.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import vbglmm
from vbglmm import plots

counties = vbglmm.datasets.load("sids")
neighbours = vbglmm.datasets.load("sids_neighbours")
counties["raw"] = 1000 * counties["deaths"] / counties["births"]
print(counties.nlargest(5, "raw")[["name", "deaths", "births", "raw"]].round(1))

# %% [markdown]
# ## Borrow from the neighbours
#
# `bym2()` gives each county an effect that is partly like those of its neighbours, and partly its own. `mix` is the
# first part's share of the variance.

# %%
context = {"W": neighbours}
areas = vbglmm.fit("deaths ~ offset(log(births)) + bym2(county, graph = W)", counties, "poisson", context=context)
print(areas.varcorr().round(2))

# %%
plots.field(areas, coordinates=counties.set_index("county")[["x_km", "y_km"]])
plt.show()

# %% [markdown]
# The effects are on the log of the rate. It is high in the north-east and along the southern border, and low in the
# west. The second map shows where that is least sure.
#
# Here are the deaths in 1,000 births for the five highest raw rates. Draws give the chance that each is over 3.

# %%
highest = counties.nlargest(5, "raw").set_index("name").assign(births=1000)
rates = areas.predict(highest).assign(raw=highest["raw"], over_3=(areas.predict(highest, draws=4000) > 3).mean())
print(rates.round(2))

# %% [markdown]
# ## Or from whatever is near
#
# `gp()` needs only coordinates, which here are in kilometres. It also predicts between the sites. Its `range` is the
# distance at which the correlation has fallen to about 0.14.

# %%
field = vbglmm.fit("deaths ~ offset(log(births)) + gp(x_km, y_km)", counties, "poisson")
print(field.varcorr().round(2))

# %%
plots.field(field)
plt.show()

# %% [markdown]
# Outside the state there are no data, so the mean returns to zero and the SD to that of the whole field.
#
# ## How much of the pattern does a covariate explain?
#
# `nonwhite` is the share of births that were recorded as non-white. Each model predicts counties that it has not seen.

# %%
terms = {
    "independent": "(1 | county)",
    "neighbours": "bym2(county, graph = W)",
    "covariate": "nonwhite + (1 | county)",
    "covariate and neighbours": "nonwhite + bym2(county, graph = W)",
}
fits = {
    name: vbglmm.fit(f"deaths ~ offset(log(births)) + {each}", counties, "poisson", context=context)
    for name, each in terms.items()
}
print(vbglmm.compare(fits, by="county").round(1))

# %%
print(pd.concat({name: fits[name].varcorr() for name in ("neighbours", "covariate and neighbours")}).round(2))

# %% [markdown]
# Neighbours help when nothing else is known, and add little to the covariate, which has a like pattern. That is an
# association among counties, and says nothing of any one family's risk.
