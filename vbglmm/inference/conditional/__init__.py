"""The posterior of the effects α = (b, β) at one value of θ."""
