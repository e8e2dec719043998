# No intervention, as the model defines it.
_target_: popctrl.ConstantPolicy
control: idle
