# Counts that are partial, late and noisy.
_target_: popctrl.Reports
reporting: 1  # the share that is counted
delay: 0  # the steps by which a count is late, or the shares that are 0, 1, 2... steps late
dispersion: 0  # a count with the mean m has the variance `m + dispersion * m^2`
new: null  # the states whose new cases (incidence) are counted
levels: null  # the states or observables whose levels (prevalence) are counted; with neither list, every state's
error: 0  # the standard deviation of an added Gaussian error
gamma: false  # true shows each shock's strength beside the reports
completeness: null  # in a table, the share of a count that is in after 0, 1, 2... rows; null: it is learnt from versions
revision: null  # the sd of the logarithm of each of those shares; null: 0.3 times the part that is missing
scale: null  # a signal's value per unit of what it follows, if that is known
