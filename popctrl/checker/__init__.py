"""The checks of `popctrl check`, for components that users have written.

`dynamics`, `costs` and `policies` each have the checks of one kind, which yield `findings`. Many of their trials are
those that every run makes, in `probes` and `simulation.checks`.
"""
