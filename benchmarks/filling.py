"""Today's estimate from simulated counts whose last week is incomplete: python benchmarks/filling.py [DRAWS [WAY...]]

Each draw is a chain-binomial SIR with a wandering beta and a length of its own, so some end before the peak.
The odds of a count being in are off by a lognormal factor, as they would be in any real table.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import popctrl
from popctrl.data.completeness.of_records import with_completeness
from popctrl.estimators.base import quantiles
from popctrl.forecasting.filtering.estimator import start_estimator, update_by_row
from popctrl.forecasting.filtering.first_guess import FirstGuess
from popctrl.forecasting.filtering.report_stream import ReportStream

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import sample_filling as sample

DAILY, WEEKLY = (1, [0.1, 0.3, 0.5, 0.65, 0.8, 0.9, 0.95]), (7, [0.5, 0.9])
REVISION, DRIFT = 0.3, 0.02


def band_of_today(records: popctrl.Records, seen: popctrl.Reports) -> list[float]:
    """Return the 2.5%, 50% and 97.5% quantiles of I that `advise` would give, without its plan and its past bands."""
    model = sample.model()
    records, seen = with_completeness(model, records, seen)
    stream = ReportStream.of(model, records, seen)
    estimator = start_estimator(model, stream, FirstGuess.of(model, records, stream), None)
    list(update_by_row(estimator, records, stream.without_weekdays(records.step)))
    return quantiles(estimator().states[0, :, 1], (0.025, 0.5, 0.975), 0).tolist()


def draw(seed: int, gap: int, shares: list[float], way: str) -> tuple[float, bool]:
    """Return the median over the truth, and whether the 95% band holds the truth."""
    rng = np.random.default_rng(seed)
    ill, cases = sample.epidemic(rng, 7 * int(rng.integers(6, 11)), rng.uniform(0.17, 0.28), DRIFT)
    filled = sample.by_age(rng, cases.reshape(-1, gap).sum(1), shares, REVISION)
    table = sample.versions(filled, gap, max(len(filled) - 21, 0)) if way == "learnt" else sample.newest(filled, gap)
    seen = popctrl.Reports(sample.REPORTING, completeness=shares if way == "given" else None)
    low, median, high = band_of_today(sample.read(table), seen)
    return median / ill[-1], low <= ill[-1] <= high


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    warnings.simplefilter("ignore", popctrl.PopctrlWarning)
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    print("| rows | completeness | mean of median / truth | mean error | in the 95% band |")
    for gap, shares in (DAILY, WEEKLY):
        for way in sys.argv[2:] or ("ignored", "given", "learnt"):
            ratios, covered = np.array([draw(seed, gap, shares, way) for seed in range(draws)]).T
            cells = f"{ratios.mean():.3f} | {abs(ratios - 1).mean():.1%} | {covered.mean():.0%}"
            print(f"| {gap}d | {way} | {cells} |", flush=True)
