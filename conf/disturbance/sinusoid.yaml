# A sine wave, added to a system on R^n.
_target_: popctrl.SinusoidDisturbance
amplitude: 1.0  # the height of the wave
period: 50.0  # the number of steps in a wave
noise: 0.0  # the standard deviation of added Gaussian noise
