"""Runs in blocks and in single steps, for the tests that compare the two."""

import io

import torch
from support import close

from popctrl.simulation.loop import online_loop
from popctrl.simulation.observers import BlockObserver


class Watcher(BlockObserver):
    """Keeps each block's length, each step's diagnostics, and a checkpoint after each block."""

    def __init__(self, policy):
        self.policy, self.lengths, self.diagnostics, self.saved = policy, [], [], []

    def after_steps(self, so_far, new):
        self.lengths.append(len(new.steps))
        self.diagnostics += new.diagnostics(new.steps)
        torch.save(self.policy.state_dict(), file := io.BytesIO())
        self.saved.append((so_far, file.getvalue()))


def watched(scenario, policy, *others):
    return online_loop(scenario, policy, [watcher := Watcher(policy), *others]), watcher


def single_steps(scenario, policy):
    run, watcher = watched(scenario, policy, lambda so_far: None)
    assert watcher.lengths == [1] * scenario.horizon
    return run, watcher


def cut_at(monkeypatch, lengths):
    lengths = iter(lengths)
    monkeypatch.setattr(
        "popctrl.simulation.blocks.runner._affordable_steps",
        lambda kernel, rows, steps, replay: min(steps, next(lengths, steps)),
    )


def assert_same_run(found, expected, tolerance):
    for part in ("states", "controls", "costs"):
        close(getattr(found, part), getattr(expected, part), tolerance, tolerance)
