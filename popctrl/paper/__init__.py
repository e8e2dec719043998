"""The paper's experiments, as `popctrl reproduce` runs them.

`claims` runs each group of experiments, and says whether the paper's claims on it hold. `figures` lays the runs out as
the paper does, and `reproduce` writes both into one folder.
"""
