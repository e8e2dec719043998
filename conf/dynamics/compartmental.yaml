# Named compartments and flows, in YAML alone; as it stands, the SIR model.
_target_: popctrl.Compartmental
compartments: [S, I, R]
controls: [prevention, contact]
parameters: {beta: 0.5, theta: 0.03, xi: 0.005}
flows:
  - {from: S, to: I, rate: beta, contact: I, scaled_by: contact}
  - {from: I, to: R, rate: theta}
  - {from: R, to: S, rate: xi}
initial: {S: 0.9, I: 0.1}
substeps: 1
contacts: null
group_sizes: null
group_width: null
