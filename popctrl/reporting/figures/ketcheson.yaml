# The problem that ketcheson.csv solves. A run that asks for the curve gets it only while its config has these values.
dynamics._target_: popctrl.SIR
dynamics.beta: 0.3
dynamics.theta: 0.1
dynamics.xi: 0
cost._target_: popctrl.HospitalCost
cost.c2: 0.01
cost.c3: 100
cost.y_max: 0.1
cost.sigma_0: 3
horizon: 100
initial_state: [0.9, 0.01, 0.09]
inputs: null
