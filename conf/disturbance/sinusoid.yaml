# A sine wave, added to a system on R^n.
_target_: popctrl.SinusoidDisturbance
amplitude: 1.0
period: 50.0
noise: 0.0
