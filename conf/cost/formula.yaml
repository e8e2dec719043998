# Running, terminal and peak costs, as formulas of the model's states, controls and parameters, dt and time.
_target_: popctrl.FormulaCost
running: null
terminal: null
peak: null
discount: 1.0
parameters: null
