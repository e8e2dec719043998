"""Composes configs from overrides, and launches runs and sweeps. No other package imports Hydra.

1. `flags` and `overrides` read the command line, which is kept as an `invocation`.
2. `loader` composes the config. In a sweep it merges the files only once for each choice of options.
3. `launch` names the folder, and starts a run or a sweep. `label_sweeps` lists the labels of a table to sweep over,
   `sweep_progress` counts the jobs, and `lost_workers` goes on after a process has died.
4. Hydra calls the `task` for each job. There `resolve` makes the job's document, with whole configs in the place of
   `named_options` and `named_policies`. `set_keys` finds the keys that the user has set.

`single_job` composes and resolves one job without launching it.

This package drives Hydra's loader, launchers and sweepers itself, since `hydra.main` reads `sys.argv` and ends the
process. That uses classes in `hydra._internal`, so Hydra is held to version 1.3. Before a move to a later one, run
`tests/config/test_hydra.py`.
"""
