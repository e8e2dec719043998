# No intervention, by its name in an epidemic.
_target_: popctrl.ConstantPolicy
control: idle
