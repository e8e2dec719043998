# The linear-quadratic regulator, on R^n.
_target_: popctrl.LQR
Q: null
R: null
