"""A job of a sweep against the science in it: python benchmarks/sweeps.py

The science is `Experiment.play`: the policies and the comparators, with their checks. A job also composes its config,
and writes its files. Both sides are warm, and a job's time includes its share of the sweep's own report.
"""

import io
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial

import torch

import popctrl
from popctrl.cli.main import main

JOBS = 10
SETTINGS = ("disturbance=uniform", "disturbance=uniform figures=false")


def science(experiments: list[popctrl.Experiment]) -> float:
    with warnings.catch_warnings(action="ignore", category=popctrl.PopctrlWarning):
        return sum(each.play().trajectories["gpc_simplex"].total_cost for each in experiments)


def sweep(words: list[str]) -> float:
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(said := io.StringIO()), redirect_stderr(said):
        if main(["-m", f"seed=range({JOBS})", *words, f"hydra.sweep.dir={folder}"]):
            raise RuntimeError(said.getvalue())
    return 0.0


def sweeps() -> Iterator[tuple[str, str, float, float]]:
    """Yield the case, what it is compared with, that one's seconds and ours, as the parts of speed.py do."""
    from speed import in_turns  # not at the top, as speed.py may import this module

    for line in SETTINGS:
        experiments = [popctrl.compose([*line.split(), f"seed={seed}"]) for seed in range(JOBS)]
        theirs, ours, _, _ = in_turns(partial(science, experiments), partial(sweep, line.split()))
        yield f"A job of a sweep, `{line}`", "its `Experiment.play`", theirs / JOBS, ours / JOBS


if __name__ == "__main__":
    torch.set_num_threads(1)
    for case, rival, theirs, ours in sweeps():
        print(f"{case}: {ours:.3g} s, which is {ours / theirs:.2f} times {rival} ({theirs:.3g} s)", flush=True)
