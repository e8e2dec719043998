"""What a run writes for TensorBoard."""

import numpy as np
import pytest
from support import QUICK, close, played, rows
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import popctrl


def test_events_and_files_hold_the_same_run(cli):
    line = "horizon=15 replicates=3 disturbance=uniform comparators=[constant]"
    cli(f"{line} hydra.run.dir=run")
    table = rows("run/trajectories/gpc_simplex.csv")
    assert list(table[0]) == ["replicate", "t", "x_S", "x_I", "x_R", "u_prevention", "u_contact", "gamma", "cost"]
    stored = popctrl.load_run("run")
    assert stored.trajectories["gpc_simplex"].states.equal(played(line).trajectories["gpc_simplex"].states)

    def mean(column):
        return np.reshape([float(row[column]) for row in table], (3, 15)).mean(0)

    paid = mean("cost").cumsum()
    expected = {
        "state/I": mean("x_I"),
        "control/contact": mean("u_contact"),
        "shock/gamma": mean("gamma"),
        "cost/step": mean("cost"),
        "cost/cumulative": paid,
        "gap_to/no_prevention": paid - stored.trajectories["no_prevention"].costs.mean(0).cumsum(0).numpy(),
        "regret/constant": paid - stored.comparators["constant"].costs.mean(0).cumsum(0).numpy(),
    }
    events = EventAccumulator("run/tb/gpc_simplex").Reload()
    for tag, values in expected.items():
        assert [event.step for event in events.Scalars(tag)] == list(range(1, 16))
        close([event.value for event in events.Scalars(tag)], values, 1e-7, 1e-6)
    assert {"learning/gradient_norm", "parameters/p/contact"} <= set(events.Tags()["scalars"])
    totals = EventAccumulator("run/tb/totals").Reload()
    assert totals.Scalars("total_cost")[0].value == pytest.approx(paid[-1])
    assert "figures/cost" in totals.Tags()["images"]
    session = totals.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert metadata.parse_session_start_info_plugin_data(session).hparams["horizon"].number_value == 15


def test_hparams_keep_runs_apart_and_show_the_defaults(cli):
    cli(f"{QUICK} hydra.run.dir=x/exp/run")
    cli(f"{QUICK} dynamics.beta=0.3 hydra.run.dir=y/exp/run")
    first, second = (
        metadata.parse_session_start_info_plugin_data(
            EventAccumulator(f"{top}/exp/run/tb/totals")
            .Reload()
            .PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        )
        for top in "xy"
    )
    assert first.group_name != second.group_name and set(first.hparams) == set(second.hparams)
    assert [run.hparams["dynamics.beta"].number_value for run in (first, second)] == [0.5, 0.3]
    assert (first.hparams["cost"].string_value, first.hparams["optimizer.lr"].string_value) == ("infection", "null")
