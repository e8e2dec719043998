# Equal shares of every control.
_target_: popctrl.ConstantPolicy
control: uniform
