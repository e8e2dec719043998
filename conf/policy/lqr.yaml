# The linear-quadratic regulator, on R^n.
_target_: popctrl.LQR
Q: null  # the matrix of the quadratic cost of the state; null: the identity
R: null  # the matrix of the quadratic cost of the control; null: the identity
