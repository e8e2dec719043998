# @package _global_
# GPC-Simplex against a threshold rule, on a rumour.
defaults:
  - override /dynamics: rumour
  - override /cost: embarrassment
  - override /optimizer: sign
horizon: 60
baselines: [threshold, idle]
