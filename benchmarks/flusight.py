"""Backtests from FluSight's weekly versions, against its ensemble: python benchmarks/flusight.py FOLDER [VARIANT...]

The folder holds flusight_as_of.csv, flusight_ensemble.csv and flusight_locations.csv (from the repository
cdcepi/FluSight-forecast-hub). Both forecasts are scored on the same targets, at the same seven levels, against the
newest version. Add `choosing` or `held_out` for only those states.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import popctrl
from popctrl.forecasting.backtests.scores import LEVELS, covers, interval_score

STATES = {"choosing": ("06", "12", "17"), "held_out": ("35", "37", "48")}
WEEKS = 4
INFLUENZA = "{beta:0.53333,sigma:0.5,theta:0.33333,xi:0.0055556}", 0.003
GENERAL = "{beta:0.5,sigma:0.33333,theta:0.2,xi:0.0055556}", 0.4  # that of benchmarks/reports.py
VARIANTS = {
    "learnt": (*INFLUENZA, None),
    "taken_as_complete": (*INFLUENZA, [1]),
    "general_model": (*GENERAL, None),
}


def our_forecasts(
    folder: Path, state: str, rates: str, reporting: float, completeness: list[float] | None
) -> pd.DataFrame:
    """Return the quantiles and the final count, by the last day of the target and the weeks ahead."""
    people = pd.read_csv(folder / "flusight_locations.csv", dtype={"location": str}).set_index("location").population
    model = popctrl.compose(["dynamics=seir", f"dynamics.parameters={rates}"]).scenario.dynamics
    reading = {"new": {"I": "value"}, "time": "date", "as_of": "as_of", "where": {"location": state}, "step": "1d"}
    path = folder / "flusight_as_of.csv"
    records = popctrl.read_records(model, path, **reading, population=float(people[state]), pool_corrections=False)
    seen = popctrl.Reports(reporting, completeness=completeness)
    found = popctrl.backtest(model, records, observation=seen, ahead=WEEKS)
    ends = pd.Index([records.times[row] for row in found.rows], name="target_end_date")
    frames = {
        ahead: pd.DataFrame(quantiles[..., 0].T, ends, LEVELS).assign(final=found.observed[:, 0])
        for ahead, quantiles in found.forecasts.items()
    }
    return pd.concat(frames, names=["ahead"]).dropna()


def ensemble_forecasts(folder: Path, state: str) -> pd.DataFrame:
    """Return the ensemble's quantiles likewise. Its horizon 0 is the week after the last one in the data."""
    table = pd.read_csv(folder / "flusight_ensemble.csv", dtype={"location": str})
    table = table[table.location == state].assign(ahead=table.horizon + 1)
    return table.pivot(index=["ahead", "target_end_date"], columns="output_type_id", values="value")


def scores(folder: Path, state: str, variant: str) -> pd.DataFrame:
    """Return both scores of log(count + 1) on each target that both have forecast, and whether our bands cover it."""
    ours, theirs = our_forecasts(folder, state, *VARIANTS[variant]), ensemble_forecasts(folder, state)
    shared = ours.index.intersection(theirs.index)
    truth = torch.tensor(np.log1p(ours.final[shared].to_numpy()))
    ours, theirs = (torch.tensor(np.log1p(each.loc[shared, list(LEVELS)].to_numpy(float))).T for each in (ours, theirs))
    columns = {"ours": interval_score(ours, truth), "theirs": interval_score(theirs, truth)}
    return pd.DataFrame(columns | {"in_50": covers(ours, truth, 0.5), "in_95": covers(ours, truth, 0.95)}, shared)


def relative(found: pd.DataFrame, by: str) -> str:
    sums = found.groupby(by).sum()
    return ", ".join(f"{ratio:.2f}" for ratio in sums.ours / sums.theirs)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", popctrl.PopctrlWarning)
    folder, words = Path(sys.argv[1]), sys.argv[2:]
    print("| variant | states | targets | relative WIS | by week | by state | in the 50% and 95% bands | CPU seconds |")
    for variant in [word for word in words if word not in STATES] or VARIANTS:
        for group in [word for word in words if word in STATES] or STATES:
            start = time.process_time()
            found = pd.concat({state: scores(folder, state, variant) for state in STATES[group]}, names=["state"])
            cells = [variant, group, len(found), f"{found.ours.sum() / found.theirs.sum():.3f}"]
            cells += [relative(found, "ahead"), relative(found, "state")]
            cells += [f"{found.in_50.mean():.0%}, {found.in_95.mean():.0%}", f"{time.process_time() - start:.0f}"]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
