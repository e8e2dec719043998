# @package _global_
# Rock-paper-scissors with a cost that changes at random.
defaults:
  - override /dynamics: rps
  - override /cost: presets/random_rock

baselines: [uniform, best_response, planner]
moving_average: 15
