# The same control at every step.
_target_: popctrl.ConstantPolicy
control: uniform  # or idle, a list, or a mapping by name
