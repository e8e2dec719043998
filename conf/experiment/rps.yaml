# @package _global_
# Rock-paper-scissors with a cost on rock.
defaults:
  - override /dynamics: rps

horizon: 100
baselines: [uniform, best_response, planner]
