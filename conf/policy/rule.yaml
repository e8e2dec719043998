# A formula for each control, such as controls.prevention='where(I > high, 0.8, 0)'.
_target_: popctrl.Rule
controls: null  # a formula may also read previous_<control> and reported_<state>
parameters: null  # named numbers, such as {high: 0.05}
