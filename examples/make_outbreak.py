"""Writes outbreak.csv, the tutorial's table: 26 days of a made-up epidemic in a town of 50,000.

The truth is SIR with beta = 0.32 and theta = 0.11. From day 15, measures cut contact by 30%.
The counts are Poisson draws around it.
"""

import csv
import sys
from datetime import date, timedelta

import numpy as np
import torch

import popctrl

POPULATION, DAYS = 50_000, 26

prevention = 0.3 * (torch.arange(DAYS) >= 14).double()
start = torch.tensor([0.996, 0.004, 0.0], dtype=torch.float64)
shares = popctrl.roll_out(popctrl.SIR(0.32, 0.11, 0.0), start, torch.stack([prevention, 1 - prevention], 1)[:-1])
counts = np.random.default_rng(0).poisson(POPULATION * shares[:, 1:].numpy())
counts[0] = 200, 0

with open(sys.argv[1] if len(sys.argv) > 1 else "outbreak.csv", "w", newline="") as file:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["date", "ill", "recovered", "measures"])
    for day in range(DAYS):
        writer.writerow([date(2025, 3, 1) + timedelta(day), *counts[day], f"{prevention[day]:g}"])
