# @package _global_
# The simplex LDS, of which the policies see only s1, the sum s2 + s3, and each shock's strength.
defaults:
  - override /dynamics: simplex_lds
  - override /cost: presets/lds_output_target
  - override /disturbance: dirichlet
  - override /observation: presets/lds_outputs
  - override /policy: gpc_partial

initial_state: [0.1, 0.2, 0.7]
observables: {y: s2 + s3}
baselines: [uniform]
comparators: [constant]
