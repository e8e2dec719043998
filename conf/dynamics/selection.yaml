# Competing variants: each share grows by exp(fitness), and controls shift fitness.
_target_: popctrl.Selection
names: null  # null: the keys of data.columns, if there are any
fitness: null
shifts: null
