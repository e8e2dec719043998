"""Ketcheson's curve is drawn where a config asks for it, and only beside the problem that it solves."""

import json
import signal
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from support import summary, write
from torch.optim.optimizer import register_optimizer_step_post_hook

import popctrl
from popctrl.config.hydra.single_job import compose_config
from popctrl.reporting.figures.run import state_panel
from popctrl.storage.configs import fingerprint

ALONE = "baselines=[] comparators=[] figures=false tensorboard=false"
BY_HAND = "dynamics=presets/hospital cost=hospital horizon=100 initial_state=[0.9,0.01,0.09]"


def is_drawn(run):
    state_panel(run, ax := Figure().add_subplot(), "I")
    return "Ketcheson (2021)" in [line.get_label() for line in ax.lines]


@pytest.mark.filterwarnings("error::popctrl.PopctrlWarning")
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("experiment=hospital", "ketcheson"),
        ("experiment=hospital_tuned cost.c2=0.01 cost.final_size=last_step", "ketcheson"),
        (f"{BY_HAND} reference_curve=ketcheson", "ketcheson"),
        (BY_HAND, None),
        ("experiment=hospital reference_curve=null", None),
        ("experiment=hospital cost.c2=0.1", None),
        ("experiment=hospital initial_state=[0.8,0.1,0.1]", None),
        ("experiment=hospital inputs.beta=0.3+time/1000", None),
    ],
)
def test_a_config_asks_for_the_curve(line, expected):
    assert compose_config(line.split())[0].reference_curve == expected


def test_a_typed_curve_that_does_not_apply_gets_a_note():
    with pytest.warns(popctrl.PopctrlWarning, match="not drawn, as it solves the problem with another horizon"):
        assert (
            compose_config(["experiment=hospital", "reference_curve=ketcheson", "horizon=9"])[0].reference_curve is None
        )


def test_a_composed_experiment_has_the_curve_until_it_is_changed():
    experiment = popctrl.compose(f"experiment=hospital policy=idle {ALONE}".split())
    assert is_drawn(experiment.play())
    experiment.scenario.dynamics.beta = 0.4
    assert not is_drawn(experiment.play())


def test_asking_leaves_the_fingerprint_by_which_a_sweep_finds_its_finished_jobs():
    assert fingerprint(compose_config(["experiment=hospital"])[1]).startswith("dd82d47544e59474")


@pytest.mark.parametrize("is_older", [False, True])
def test_a_stopped_run_keeps_its_curve(is_older, cli):
    with register_optimizer_step_post_hook(lambda *_: signal.raise_signal(signal.SIGINT)):
        cli(f"experiment=hospital {ALONE} hydra.run.dir=run", fails=True)
    stored = summary("run")
    # An older file has only the figure hint, and that of a killed job has only the request.
    for key in ["reference_curve"] if is_older else ["policies", "figures"]:
        del stored[key]
    write(Path("run/summary.json"), json.dumps(stored))
    cli("resume run")
    assert is_drawn(popctrl.load_run("run"))
