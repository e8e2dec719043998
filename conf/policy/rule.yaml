# A formula for each control, such as controls.prevention='where(I > high, 0.8, 0)'.
_target_: popctrl.Rule
controls: null  # the formula of each control, which may also read `previous_<control>` and `reported_<state>`
parameters: null  # named numbers for the formulas, such as `{high: 0.05}`
tune: null  # the range of each parameter that is tuned before the run, such as `{high: [0.001, 0.2]}`
draws: null  # the number of random runs on which tuning tries a candidate; null: the horizon sets it
