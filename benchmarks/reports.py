"""Steering by reports, and backtests of published series: python benchmarks/reports.py [FOLDER_OF_THE_FILES]"""

import sys
import warnings
from pathlib import Path

import torch

import popctrl

DRAWS = 100
STEERING = [
    "",
    "population=10000",
    "population=10000 limits.hold=7",
    "population=10000 limits.risk=null",
]
ITALY, WORLD = ("dpc-covid19-ita-andamento-nazionale.csv", 59.6e6), ("worldwide-aggregate.csv", 7.8e9)
SERIES = [
    (ITALY, "new", "nuovi_positivi", "2020-08-03", "2021-11-28"),
    (WORLD, "cumulative", "Confirmed", "2020-03-30", "2021-11-28"),
    (ITALY, "new", "nuovi_positivi", "2021-11-29", "2025-01-08"),
    (ITALY, "cumulative", "deceduti", "2020-08-03", "2021-11-28"),
    (WORLD, "cumulative", "Deaths", "2020-03-30", "2021-11-28"),
]


def steer(variant: str) -> None:
    run = popctrl.compose(f"experiment=steering replicates={DRAWS} baselines=[] {variant}".split()).play()
    found = run.results.policies["mpc"]
    cost = f"{found.total:.1f} ± {1.96 * found.standard_error:.1f}"
    print(f"| `{variant}` | {cost} | {DRAWS * found.passing['I']:.0f} | {found.seconds:.0f} |", flush=True)


def backtest(folder: Path, file: tuple[str, float], role: str, column: str, start: str, end: str) -> None:
    rates = "dynamics.parameters={beta:0.5,sigma:0.33333,theta:0.2,xi:0.0055556}"
    model = popctrl.compose(["dynamics=seir", rates]).scenario.dynamics
    reading = {role: {"I": column}, "population": file[1], "start": start, "end": end, "pool_corrections": False}
    records = popctrl.read_records(model, folder / file[0], **reading)
    scores = popctrl.backtest(model, records, observation=popctrl.Reports(reporting=0.4)).scores.values()
    cells = [", ".join(f"{s[key]:.3f}" for s in scores) for key in ("relative_wis", "coverage_50", "coverage_95")]
    print(f"| `{column}`, {start} to {end} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", popctrl.PopctrlWarning)
    for series in SERIES if len(sys.argv) > 1 else ():
        backtest(Path(sys.argv[1]), *series)
    for variant in STEERING:
        steer(variant)
