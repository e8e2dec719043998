# u = x, on the real line: the active comparator of the first lower bound.
_target_: popctrl.LinearPolicy
K: [[1.0]]
