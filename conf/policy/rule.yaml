# A formula for each control, such as controls.prevention='where(I > high, 0.8, 0)'.
_target_: popctrl.Rule
controls: null  # a formula may also read previous_<control> and reported_<state>
parameters: null  # named numbers, such as {high: 0.05}
tune: null  # the ranges of the parameters that are tuned before the run, such as {high: [0.001, 0.2]}
draws: null  # the random runs on which a candidate is tried; null: by the horizon
