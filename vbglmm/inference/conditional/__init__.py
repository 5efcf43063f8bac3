"""The posterior of the effects α = (b, β) at one value of θ. `iterated.make_conditional` chooses how it is found.

| Model | Method | Where |
|---|---|---|
| A Gaussian response | Exact | exact.py |
| Other responses, independent levels | Steps that raise the bound, each one a sweep | iterated.py |
| Other responses, related levels | Expectation propagation | propagated.py, related.py |
"""
