# A rule with the best values of its parameters. Without controls of its own, it is the rule of policy=rule.
_target_: popctrl.BestRule
controls: null  # the formula of each control, as for `policy=rule`
parameters: null  # named numbers for the formulas
tune: null  # the range of each parameter that is searched, such as `{high: [0, 0.3]}`
