"""What a run writes for TensorBoard."""

import io
import sys
from contextlib import closing

import numpy as np
import pytest
from support import QUICK, close, played, rows, write
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups, metadata
from tensorboard.summary.writer.record_writer import RecordWriter

import popctrl
from popctrl.reporting.tensorboard.board import Board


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
    assert first.hparams["cost"].string_value == "infection" and "optimizer.lr" not in first.hparams


def ask_hparams(logdir):
    """Return a function that asks TensorBoard's own HParams backend for the rows, and the columns that it offers."""
    events = EventMultiplexer().AddRunsFromDirectory(logdir).Reload()
    context = backend_context.Context(TBContext(data_provider=MultiplexerDataProvider(events, logdir)))

    def ask(**column):
        request = api_pb2.ListSessionGroupsRequest(
            col_params=[column], slice_size=99, allowed_statuses=[api_pb2.STATUS_UNKNOWN]
        )
        return list_session_groups.Handler(RequestContext(), context, "", request).run().session_groups

    return ask, get_experiment.Handler(RequestContext(), context, "", api_pb2.GetExperimentRequest()).run().hparam_infos


@pytest.mark.parametrize("swept", ["policy.window=5,10,null", "inputs.beta=0.3,0.4,0.3+0.001*time"])
def test_hparams_sort_and_filter_by_a_key_that_is_not_always_a_number(swept, cli, blank_figures):
    cli(f"-m {QUICK} horizon=2 baselines=[] {swept} hydra.sweep.dir=s")
    ask, columns = ask_hparams("s")
    key, _, values = swept.partition("=")
    for column in (column for column in columns if column.name.startswith(key)):
        kind = "filter_interval" if column.type == api_pb2.DATA_TYPE_FLOAT64 else "filter_discrete"
        everything = column.domain_interval if kind == "filter_interval" else column.domain_discrete
        assert len(ask(hparam=column.name, order=api_pb2.ORDER_ASC, **{kind: everything})) == 3
    first, second, _ = ask(hparam=key, order=api_pb2.ORDER_ASC)
    assert [row.hparams[key].number_value for row in (first, second)] == list(map(float, values.split(",")[:2]))


def test_hparams_do_not_average_a_job_with_the_one_that_it_replaced(cli, blank_figures):
    write("mine/dynamics/own.yaml", "_target_: own.Own")
    for beta in (0.5, 0.25):
        write("mine/own.py", f"import popctrl\nclass Own(popctrl.SIR):\n def __init__(self): super().__init__({beta})")
        sys.modules.pop("own", None)
        cli(f"-m --config-dir mine {QUICK} horizon=2 dynamics=own baselines=[] hydra.sweep.dir=s")
    assert [len(row.sessions) for row in ask_hparams("s")[0](hparam="plugins")] == [1, 1]


def test_a_file_is_framed_as_tensorboards_own_writer_frames_it(tmp_path):
    steps = [{"a": 1.5, "b": 2.0}, {"a": 0.0, "b": -3.0}, {"b": 1.0, "a": 4.0}, {"c": 1e300}, {}, {"a": 0.0, "b": 5}]
    with closing(Board(tmp_path, len(steps), {})) as board:
        for step, values in enumerate(steps):
            board.scalars("run", step, values)
    (path,) = tmp_path.glob("tb/run/*")
    version, *events = LegacyEventFileLoader(str(path)).Load()
    RecordWriter(expected := io.BytesIO()).write(version.SerializeToString())
    for step, (values, event) in enumerate(zip(steps, events, strict=True)):
        summary = Summary(value=[{"tag": tag, "simple_value": value} for tag, value in values.items()])
        RecordWriter(expected).write(Event(wall_time=event.wall_time, step=step, summary=summary).SerializeToString())
    assert path.read_bytes() == expected.getvalue()


def test_each_policy_has_a_row_of_hparams_with_its_own_settings(cli):
    short = "{gpc_simplex:{memory:2,label:short,optimizer:{gradient_descent:{lr:0.25}}}}"
    cli(f"horizon=12 figures=false comparators=[constant] baselines=[idle,{short}] hydra.run.dir=run")
    found = {row.hparams["policy"].string_value: row for row in ask_hparams("run")[0](hparam="policy")}
    assert {name: row.hparams["role"].string_value for name, row in found.items()} == {
        "gpc_simplex": "main",
        "idle": "baseline",
        "short": "baseline",
    }
    for name, totals in popctrl.load_run("run").results.policies.items():
        metrics = {each.name.tag: each.value for each in found[name].metric_values}
        assert metrics == pytest.approx(
            {"total_cost": totals.total, "total_regret_constant": totals.regret["constant"]}
        )
    assert [found[name].hparams["policy.memory"].number_value for name in ("gpc_simplex", "short")] == [5, 2]
    assert found["short"].hparams["optimizer.lr"].number_value == 0.25
    assert "policy.memory" not in found["idle"].hparams and "optimizer.lr" not in found["gpc_simplex"].hparams


def test_the_recorded_controls_of_a_replay_have_a_row_too(cli):
    write("flu.csv", "day,S,I,R\n" + "".join(f"{t},{900 - 20 * t},{100 + 15 * t},{5 * t}\n" for t in range(6)))
    table = "data.path=flu.csv data.population=1000 data.columns={S:S,I:I,R:R}"
    cli(f"{table} disturbance=observed horizon=null baselines=[] comparators=[] figures=false hydra.run.dir=run")
    found = ask_hparams("run")[0](hparam="policy")
    assert {row.hparams["policy"].string_value for row in found} == {"gpc_simplex", "recorded"}
