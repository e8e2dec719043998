# Steps against the sign of the gradient.
_target_: popctrl_rumour.components.SignDescent
lr: 0.02
