# At each step, the cost that hurts one policy most.
_target_: popctrl.Adversary
_recursive_: false  # it builds the costs and the policy within it, as they need the dynamics
costs:  # the costs that the adversary chooses from
  - {_target_: popctrl.TrackingCost, control_weight: 0.0}
  - {_target_: popctrl.TrackingCost, control_weight: 1.0}
against: null  # the policy to hurt: a name, or `${policy}`; null: the planner
initial_state: ${oc.select:initial_state,null}  # the first state of the rehearsal in which the costs are chosen
