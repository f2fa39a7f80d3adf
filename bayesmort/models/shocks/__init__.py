"""The option `shocks`.

`years` says which years it marks, `sizes` estimates their excess, `offset` takes that out of the
data, and `excess` adds it to a fit's rates and paths. `priors` has what all of them assume, as do
the families that estimate shocks themselves. The finder is `data/shocks.py`.
"""
