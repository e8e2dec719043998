# At each step, the cost that hurts one policy most.
_target_: popctrl.Adversary
_recursive_: false  # it builds the costs and the policy within it, as they need the dynamics
costs:
  - {_target_: popctrl.TrackingCost, control_weight: 0.0}
  - {_target_: popctrl.TrackingCost, control_weight: 1.0}
against: null  # null: the planner. Or a policy's name, or ${policy}
initial_state: ${oc.select:initial_state,null}
