# @package _global_
defaults:
  - override /policy: mpc

horizon: 60  # the number of steps to plan for
