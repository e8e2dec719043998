# @package _global_
# Gallery: a ward uses one of two antibiotics at a time, and each is resisted by one strain.
# The model is after Bergstrom, Lo and Lipsitch (2004).
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {S: 0.5, R1: 0.15, R2: 0.1}
  controls: [drug1, drug2]
  on_simplex: false
  definitions: {X: 1 - S - R1 - R2}
  derivatives:
    S: 0.1 * (0.7 - S) - 0.53 * S + S * X
    R1: 0.1 * (0.05 - R1) - (0.5 * drug2 + 0.03) * R1 + R1 * X
    R2: 0.1 * (0.05 - R2) - (0.5 * drug1 + 0.03) * R2 + R2 * X
  substeps: 4
cost:
  running: R1 + R2
limits:
  one_of: true
  hold: 15
horizon: 180
baselines: []
comparators: [constant, open_loop]
