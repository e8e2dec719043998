# Competing variants: each share grows by exp(fitness), and controls shift fitness.
_target_: popctrl.Selection
names: null  # the names of the variants; null: the keys of `data.columns`, if there are any
fitness: null  # each variant's logarithmic growth in a step; null: 0 for each
shifts: null  # each control's change of fitness; null: a control against each variant, which takes 0.1 off
