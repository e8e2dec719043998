# @package _global_
# Gallery: vaccination in a population with births and deaths, in counts.
# From Lenhart and Workman (2007).
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {S: 1000, E: 100, I: 50, R: 15}
  on_simplex: false
  controls: {vaccination: [0, 0.9]}
  parameters: {birth: 0.525, death: 0.5, beta: 0.001, sigma: 0.5, theta: 0.1, fatality: 0.2}
  definitions: {N: S + E + I + R}
  derivatives:
    S: birth * N - death * S - beta * S * I - vaccination * S
    E: beta * S * I - (sigma + death) * E
    I: sigma * E - (theta + fatality + death) * I
    R: theta * I - death * R + vaccination * S
  dt: 0.2
cost:
  running: dt * (0.1 * I + vaccination^2)
horizon: 100
baselines: [idle]
comparators: [constant, open_loop]
