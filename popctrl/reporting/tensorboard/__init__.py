"""What a run writes for TensorBoard.

`live_curves` and `live_regret` observe a policy while it plays. They write to the `board`, which adds the totals and
the figures when the run has ended. `event_files` has the format of the files.
"""
