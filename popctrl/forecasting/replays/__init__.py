"""Replays, which ask what other policies would have done over the time of the records.

A replay must explain where the records differ from the model. `shocks` explains that by disturbances, and `drift` by
parameters that change with time.
"""
