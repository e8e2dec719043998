# Counts that are partial, late and noisy.
_target_: popctrl.Reports
reporting: 1  # the share that is counted
delay: 0  # in steps
dispersion: 0  # a count of the mean m has the variance m + dispersion m^2
