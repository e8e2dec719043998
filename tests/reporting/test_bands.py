"""The mean and the band over seeds that a sweep adds to TensorBoard."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import close
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.custom_scalar.custom_scalars_plugin import CustomScalarsPlugin

import popctrl

SWEEP = "-m horizon=10 baselines=[idle] comparators=[constant] figures=false hydra.sweep.dir=s"


def values(run, tag):
    return [event.value for event in EventAccumulator(str(run)).Reload().Scalars(tag)]


def test_each_setting_and_policy_has_the_student_band_of_its_seeds(cli, blank_figures):
    cli(f"{SWEEP} disturbance=uniform cost.c3=1,20 seed=0,1")
    cli(f"{SWEEP} disturbance=uniform cost.c3=1,20 seed=0,1,2")  # the wider sweep's bands replace the first
    for c3 in (1, 20):
        jobs = sorted(Path("s").glob(f"c3={c3}_*"))
        for policy in ("gpc_simplex", "idle"):
            paid = np.stack([popctrl.load_run(job).trajectories[policy].costs[0].cumsum(0) for job in jobs])
            live = np.array([values(job / "tb" / policy, "regret_so_far/constant") for job in jobs])
            run = f"s/tb_over_seeds/{policy}_cost.c3={c3}"
            for tag, curves in (("cost/cumulative", paid), ("regret_so_far/constant", live)):
                half = stats.t.ppf(0.975, 2) * stats.sem(curves)
                close(values(run, f"mean/{tag}"), curves.mean(0), 1e-5)
                close(values(run, f"band/{tag}/low"), curves.mean(0) - half, 1e-4)
                close(values(run, f"band/{tag}/high"), curves.mean(0) + half, 1e-4)
    events = EventMultiplexer().AddRunsFromDirectory("s").Reload()
    plugin = CustomScalarsPlugin(TBContext(logdir="s", data_provider=MultiplexerDataProvider(events, "s")))
    (category,) = json.loads(plugin.layout_impl(RequestContext(), ""))["category"]
    shaded = {tag for chart in category["chart"] for tag in chart["margin"]["series"][0].values()}
    assert shaded == set(EventAccumulator("s/tb_over_seeds/gpc_simplex_cost.c3=1").Reload().Tags()["scalars"])


@pytest.mark.slow
def test_a_report_reads_the_curves_without_torch_and_names_a_damaged_file(cli, blank_figures):
    cli(f"{SWEEP} disturbance=uniform seed=0,1")
    (damaged,) = Path("s").glob("seed=1*/tb/idle/*")
    damaged.write_bytes(damaged.read_bytes()[:-3])
    code = "import sys; from popctrl.cli.main import main; sys.exit(main(['report', 's']) or 'torch' in sys.modules)"
    outcome = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert outcome.returncode == 0 and f"no band over seeds for idle: {damaged} is damaged" in outcome.stderr
    assert sorted(path.parent.name for path in Path("s").glob("tb_over_seeds/*/*")) == ["gpc_simplex", "layout"]


@pytest.mark.slow
def test_there_is_no_band_without_several_seeds_or_without_curves(cli, blank_figures):
    cli(f"{SWEEP} cost.c3=1,2")
    cli(f"{SWEEP} disturbance=uniform tensorboard=false seed=0,1")
    assert not Path("s/tb_over_seeds").exists()


def test_the_band_of_a_variant_has_a_tag_that_tensorboard_can_draw(cli, blank_figures):
    cli(f"{SWEEP.replace('[idle]', '[{gpc_simplex:{memory:2}}]')} disturbance=uniform seed=0,1")
    assert len(values("s/tb_over_seeds/gpc_simplex", "mean/gap_to/gpc_simplex[memory=2]")) == 10
