# @package _global_
# The paper's first SIR experiment, and the default run.
defaults:
  - override /dynamics: sir
