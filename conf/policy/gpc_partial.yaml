# GPC-Simplex on a simplex LDS that it sees only through observation.levels.
_target_: popctrl.GPCPartial
memory: 5
