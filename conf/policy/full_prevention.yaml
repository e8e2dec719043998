# All of the control named prevention.
_target_: popctrl.ConstantPolicy
control: {prevention: 1.0}
