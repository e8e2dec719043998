# Projected gradient descent, for classic GPC.
_target_: popctrl.ProjectedGradientDescent
lr: null  # the step size; null: the policy's default
radius: 10.0  # the bound on the Frobenius norm of the learnt matrices
