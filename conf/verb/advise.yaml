# @package _global_
defaults:
  - override /policy: mpc

horizon: 60
