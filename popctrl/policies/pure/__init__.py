"""Policies as pure functions, from which compiled blocks of steps are recorded.

- `base`: what a block needs of any policy. The GPCs provide it in `gpc/pure_step.py`;
- `declared`: the same for a policy that declares `runs_in_blocks`, by way of the three below;
- `buffers`: which of its buffers are its memory;
- `methods`: its `act` and `observe` as functions of that memory;
- `purity`: the trials of whether those are pure.
"""
