# A fixed response to the last shocks: the class that GPC searches.
_target_: popctrl.BestDisturbanceAction
