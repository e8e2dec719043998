import csv
import functools
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import popctrl
from popctrl.config.builders.components import build_dynamics
from popctrl.config.catalog import Catalog
from popctrl.config.hydra.single_job import compose_config
from popctrl.config.settings import Settings
from popctrl.dynamics.schedules import predict

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
DYNAMICS = [name for name in Catalog().options("dynamics") if name != "equations"]  # which is a blank form
POPCTRL = [sys.executable, "-m", "popctrl"]
QUICK = "horizon=12 comparators=[] figures=false"


def played(line):
    return popctrl.compose(line.split()).play()


def totals(line):
    return {name: run.total_cost for name, run in played(line).trajectories.items()}


@functools.cache
def _settings_with(dynamics):
    return Settings.of(compose_config([f"dynamics={dynamics}"])[1])


def shipped(name):
    return build_dynamics(_settings_with(name))


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def close(actual, expected, atol, rtol=0):
    torch.testing.assert_close(tensor(actual), tensor(expected), atol=atol, rtol=rtol)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")
    return path


def separately(line, *more, **options):
    """`popctrl` in a process of its own."""
    command = [*POPCTRL, *line.split(), *map(str, more)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


def published(name):
    """A file that its publisher's licence keeps out of this repository."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not here")
    return path


class Given(popctrl.Disturbance):
    def __init__(self, gamma, w):
        super().__init__()
        self.shocks = tensor(gamma), tensor(w)

    def forward(self, horizon, rng):
        return self.shocks


class _Reader(popctrl.Policy):
    reads_state = False

    def reset(self, x):
        super().reset(x)
        self.reports = []

    def forward(self, x):
        return tensor([0, 1]).expand(len(x), 2)

    def observe(self, step):
        self.reports.append(step.report.values)


def reports_of(model, steps, population=None, replicates=1, **settings):
    """A run under the control (0, 1), and the reports that its policy got, shaped (replicates, steps, series)."""
    options = {"population": population, "replicates": replicates, "observation": popctrl.Reports(**settings)}
    scenario = popctrl.Scenario(model, popctrl.FormulaCost(model, "0"), steps, **options)
    return popctrl.simulate(scenario, reader := _Reader()), torch.stack(reader.reports, 1)


def drive(policy, scenario, steps):
    """The policy after so many steps of a user's own loop, and the state that it then faces."""
    x = scenario.initial_state
    for t in range(steps):
        u, gamma = policy.act(x), scenario.gamma[:, t]
        after = (1 - gamma[:, None]) * predict(scenario.dynamics, t + 1, x, u) + scenario.inflow[:, t]
        policy.observe(popctrl.Step(x, u, scenario.cost_at(t + 1), after, gamma))
        x = after
    return x


def suggested(said):
    """The program and the words of the next command. It is printed with a path if the environment is not active."""
    *_, purpose, command = said.splitlines()
    assert purpose.startswith("Next, ")
    program, *words = shlex.split(command)
    return Path(program).stem, words
