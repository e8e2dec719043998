# @package _global_
# The shocks that make the model reproduce the table at data.path.
disturbance:
  _target_: popctrl.ObservedDisturbance
horizon: null  # the number of steps to replay; null: as many as the table has
