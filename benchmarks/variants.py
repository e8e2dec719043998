"""The regret of the GPCs that see less, on the reference LDS and ten random ones: python benchmarks/variants.py"""

import statistics
import warnings

from popctrl import PopctrlWarning, compose
from popctrl.core.intervals import MeanEstimate, Sample, estimate, log_log_slope

HORIZONS, DRAWS, SYSTEMS = (1000, 4000, 16000), 8, range(1, 11)
WHOLE, PART = "experiment=simplex_lds", "experiment=partial_observation"
RUNS = {
    "`gpc_bandit`": f"{WHOLE} policy=gpc_bandit feedback=bandit",
    "`gpc_sysid`": f"{WHOLE} policy=gpc_sysid",
    "`gpc_simplex optimizer=adaptive`": f"{WHOLE} optimizer=adaptive",
    "`uniform`": f"{WHOLE} policy=uniform",
    "`gpc_partial`, on its own cost": PART,
    "`uniform`, on that cost": f"{PART} policy=uniform",
}


def regrets(line: str, horizon: int) -> Sample:
    """Return each draw's regret against its best constant control."""
    run = compose(f"{line} horizon={horizon} replicates={DRAWS} baselines=[] comparators=[constant]".split()).play()
    (played,) = run.trajectories.values()
    each = (played.costs - run.comparators["constant"].costs).sum(1)
    return {(0, replicate): regret for replicate, regret in enumerate(each.tolist())}


def cell(found: MeanEstimate | None, digits: int) -> str:
    return "none" if found is None else f"{found.mean:.{digits}f} ± {found.high - found.mean:.{digits}f}"


def main() -> None:
    warnings.simplefilter("ignore", PopctrlWarning)
    for name, line in RUNS.items():
        samples = {horizon: regrets(line, horizon) for horizon in HORIZONS}
        cells = [cell(estimate(sample), 1) for sample in samples.values()]
        print("|", " | ".join([name, *cells, cell(log_log_slope(samples), 2)]), "|", flush=True)
    for name, line in RUNS.items():
        systems = [f"{line} dynamics.A=random dynamics.B=random dynamics.seed={seed}" for seed in SYSTEMS]
        means = sorted(estimate(regrets(system, HORIZONS[-1])).mean for system in systems)
        print(f"| {name} | {means[0]:.1f} | {statistics.median(means):.1f} | {means[-1]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
