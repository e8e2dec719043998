# The same control at every step.
_target_: popctrl.ConstantPolicy
control: uniform  # `uniform`, `idle`, a list, or a mapping by name
