"""The `popctrl` command.

`main` is the entry point. `command_line` splits the words, and names the module of each verb, which has a function
`main(command)`. `run` serves a run, `fit`, `advise` and `backtest` alike. A job ends with the output of `report`, and
with the command that `next_step` suggests. The folder `starter` has the templates of `popctrl new`.
"""
