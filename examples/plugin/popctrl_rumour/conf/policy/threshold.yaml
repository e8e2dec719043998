# Debunk while the rumour is widespread.
_target_: popctrl_rumour.components.Threshold
level: 0.1
