# A rumour that can be debunked.
_target_: popctrl_rumour.components.Rumour
rate: 0.4
