# Projected gradient descent, for classic GPC.
_target_: popctrl.ProjectedGradientDescent
lr: null  # null: the policy's default
radius: 10.0
