# @package _global_
# Gallery: dose a tumour of sensitive and resistant cells so that it progresses as late as can be.
# The model is after Strobl et al. (2021). A step is a week.
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {S: 0.495, R: 0.005}
  controls: {dose: [0, 1]}
  on_simplex: false
  definitions: {N: S + R}
  derivatives:
    S: 0.027 * (1 - N) * (1 - 1.5 * dose) * S - 0.0081 * S
    R: 0.027 * (1 - N) * R - 0.0081 * R
  method: rk4
  dt: 7
cost:
  running: -1
  until: N > 0.6
horizon: 300
baselines: [idle]
comparators: [constant, open_loop]
