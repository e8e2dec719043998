# Any sequence of controls: the offline optimum.
_target_: popctrl.BestOpenLoop
