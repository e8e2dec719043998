"""Writes triangle.csv and wastewater.csv: made-up counts that are still filling, and a signal of unknown scale.

The truth is a daily SIR with beta = 0.18 and theta = 0.1, in 200,000 people. Three in ten infections are reported, by
week of onset. About 50% of a week's cases are in at its end, and 90% a week later. The signal is 2e9 times I, with
lognormal noise of 25%.
"""

import csv
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import torch

import popctrl

POPULATION, WEEKS, FIRST_WEEK, REPORTING = 200_000, 12, date(2025, 1, 12), 0.3
FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

model, controls = popctrl.SIR(0.18, 0.1, 0.0), torch.tensor([[0.0, 1.0]], dtype=torch.float64).expand(7 * WEEKS, -1)
states = popctrl.roll_out(model, torch.tensor([0.9998, 0.0002, 0], dtype=torch.float64), controls)[::7].numpy()
rng, cases, signal = (
    np.random.default_rng(0),
    [["week_ending", "cases_0w", "cases_1w", "cases_2w"]],
    [["date", "copies"]],
)
for week, infections in enumerate(-POPULATION * np.diff(states[:, 0])):
    day, parts = FIRST_WEEK + timedelta(weeks=week), rng.poisson(REPORTING * infections * rng.dirichlet([40, 32, 8]))
    cases.append([day, *(part if week + delay < WEEKS else "" for delay, part in enumerate(parts))])
    signal.append([day, round(2e9 * states[week + 1, 1] * rng.lognormal(0, 0.25))])
for name, rows in {"triangle.csv": cases, "wastewater.csv": signal}.items():
    with open(FOLDER / name, "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
print(f"I is {states[-1, 1]:.4f} on {cases[-1][0]}.")
