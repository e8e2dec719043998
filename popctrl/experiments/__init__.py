"""Runs a job in its folder. A job is one run, fit, advice or backtest.

`job` locks the folder, and stores the config before torch loads, so that the job can be resumed after any kill.
`signals` holds a signal to stop back until the job has saved, and `failures` words what went wrong.

An `experiment` is the job of a run. It checks its `requirements`, and has the `runner` play each policy under its
`options`. `run_notes` then remarks on what was played, `chattering` included. An experiment that was put together in
Python has a `description` in the place of a config.

`results` converts what each kind of job has computed into what is stored, and `notebook` shows the same in Python.
"""
