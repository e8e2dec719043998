# SIR with an exposed stage that is not yet infectious. `sigma` is 1 over the latent period.
defaults:
  - _self_
  - optional /suggested_cost@_here_: infection

_target_: popctrl.Compartmental
compartments: [S, E, I, R]
controls: [prevention, contact]
parameters: {beta: 0.5, sigma: 0.2, theta: 0.1, xi: 0.005}
flows:
  - {from: S, to: E, rate: beta, contact: I, scaled_by: contact}
  - {from: E, to: I, rate: sigma}
  - {from: I, to: R, rate: theta}
  - {from: R, to: S, rate: xi}
initial: {S: 0.98, E: 0.01, I: 0.01}
substeps: 1
contacts: null
group_sizes: null
group_width: null
