# SIR by age group. The contacts and sizes here are made up: give your own, inline or as files.
defaults:
  - _self_
  - optional /suggested_cost@_here_: infection

_target_: popctrl.Compartmental
compartments: [S, I, R]
controls: [prevention, contact]
parameters: {beta: 0.02, theta: 0.1, xi: 0.005}  # beta is the chance of infection for each contact
flows:
  - {from: S, to: I, rate: beta, contact: I, scaled_by: contact}
  - {from: I, to: R, rate: theta}
  - {from: R, to: S, rate: xi}
initial: {S: 0.99, I: 0.01}
substeps: 1
contacts: [[12.0, 6.0, 1.0], [2.0, 12.0, 1.0], [1.0, 3.0, 3.0]]
group_sizes: [20, 60, 20]
group_width: null  # years in a band, to bin a table of sizes by single years
