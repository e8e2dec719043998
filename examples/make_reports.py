"""Writes reports.csv, two tables of measures and populations.csv: a made-up epidemic in two districts, as published.

The truth is a daily SIR with beta = 0.25 and theta = 0.1, in 200,000 people a district. Three in ten infections
are reported, by ISO week, with negative binomial noise of dispersion 0.02.
"""

import csv
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import torch

import popctrl

POPULATION, WEEKS, FIRST_DAY = 200_000, 26, date(2025, 1, 6)
REPORTING, DISPERSION = 0.3, 0.02
STRINGENCY = {0: 0, 35: 45, 84: 25, 126: 10}  # from each day on, out of 100
FIRST_INFECTED = {"North": 40, "South": 10}
OVER_64 = {"North": 46_000, "South": 31_000}


def write(name, header, rows):
    with open(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / name, "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


prevention = torch.zeros(7 * WEEKS, dtype=torch.float64)
for day, index in STRINGENCY.items():
    prevention[day:] = index / 100
model, controls = popctrl.SIR(0.25, 0.1, 0.0), torch.stack([prevention, 1 - prevention], 1)
rng, reports = np.random.default_rng(0), []
for district, infected in FIRST_INFECTED.items():
    start = torch.tensor([POPULATION - infected, infected, 0], dtype=torch.float64) / POPULATION
    infections = model.arrivals(popctrl.roll_out(model, start, controls)[:-1], controls)[:, 1]
    means = REPORTING * POPULATION * infections.reshape(WEEKS, 7).sum(1).numpy()
    for week, cases in enumerate(rng.negative_binomial(1 / DISPERSION, 1 / (1 + DISPERSION * means))):
        reports.append([f"{FIRST_DAY + timedelta(weeks=week):%G-W%V}", district, cases])

write("reports.csv", ["week", "district", "cases"], sorted(reports))
changes = [[FIRST_DAY + timedelta(day), n] for day, n in STRINGENCY.items()]
write("measures.csv", ["from", "stringency"], changes)
write("district_measures.csv", ["district", "from", "stringency"], [[d, *c] for d in FIRST_INFECTED for c in changes])
by_age = {district: {"0-64": POPULATION - old, "65+": old} for district, old in OVER_64.items()}
write(
    "populations.csv", ["district", "age", "people"], [[d, *pair] for d, own in by_age.items() for pair in own.items()]
)
