# No shocks.
_target_: popctrl.NoDisturbance
