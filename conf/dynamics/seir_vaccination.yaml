# SEIR in which one unit of effort is split between distancing, vaccination and nothing.
defaults:
  - _self_
  - optional /suggested_cost@_here_: presets/vaccination

_target_: popctrl.Compartmental
compartments: [S, E, I, R, V]
controls: [distancing, vaccination, idle]
parameters: {beta: 0.5, sigma: 0.2, theta: 0.1, xi: 0.005, nu: 0.03}
flows:
  - {from: S, to: E, rate: beta, contact: I, reduced_by: distancing}
  - {from: S, to: V, rate: nu, scaled_by: vaccination}
  - {from: E, to: I, rate: sigma}
  - {from: I, to: R, rate: theta}
  - {from: R, to: S, rate: xi}
initial: {S: 0.98, E: 0.01, I: 0.01}
substeps: 1
contacts: null
group_sizes: null
group_width: null
