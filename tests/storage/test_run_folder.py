import errno
import os
import shlex
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import QUICK, ROOT, close, played, rows, summary, write
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import popctrl
from popctrl.core.shell import pasteable
from popctrl.storage.folder import locked


def test_the_default_run(cli):
    said = cli("").out
    assert all(total in said for total in ("151.5585", "187.1642", "188.3975")) and "lower bound" in said
    assert "policy=planner" in said.splitlines()[-1]
    (folder,) = Path("outputs").iterdir()
    found = summary(folder)
    assert (found["format_version"], found["status"]) == (1, "finished")
    ours = found["policies"]["gpc_simplex"]
    assert ours["regret"]["linear"] == ours["total_cost"] - found["comparators"]["linear"]["total_cost"]
    page = (folder / "report.html").read_text()
    assert page.count('src="data:image/png') == 4 and "http:" not in page and "https:" not in page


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


def test_the_reports_command_repeats_the_run(cli):
    cli(f"{QUICK} cost=weighted cost.quadratic={{I:3,prevention:1}} disturbance=bernoulli seed=4 hydra.run.dir=a")
    cli("hydra.run.dir=b", *shlex.split(summary("a")["command"])[1:])
    assert rows("a/trajectories/gpc_simplex.csv") == rows("b/trajectories/gpc_simplex.csv")


def test_a_run_never_overwrites_another(cli):
    cli(f"{QUICK} hydra.run.dir=run")
    before = Path("run/summary.json").read_bytes()
    assert "never overwrites" in cli(f"{QUICK} seed=1 hydra.run.dir=run", fails=True).err
    assert "never overwrites" in cli(f"-m {QUICK} seed=1,2 hydra.sweep.dir=run", fails=True).err
    assert Path("run/summary.json").read_bytes() == before
    with locked(Path("busy")):
        assert "Another run" in cli(f"{QUICK} hydra.run.dir=busy", fails=True).err
    for _ in range(3):
        cli("horizon=1 comparators=[] figures=false")
    assert len(list(Path("outputs").iterdir())) == 3


def test_an_unwritable_folder(cli):
    write("file", "")
    assert "Check the path" in cli(f"{QUICK} hydra.run.dir=file/run", fails=True).err


def test_a_full_disk_is_named_and_the_run_can_be_finished(cli, monkeypatch):
    room = iter(range(8))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        said = cli(f"{QUICK} checkpoint_seconds=0 hydra.run.dir=run", fails=True).err
    assert "No space left" in said and not list(Path("run").rglob("*.partial"))
    cli("resume run")
    assert (
        popctrl.load_run("run").trajectories["gpc_simplex"].costs.equal(played(QUICK).trajectories["gpc_simplex"].costs)
    )


def test_users_text_stays_text(cli):
    names = ["dynamics=simplex_lds", "dynamics.names=['<script>','=1+1','$^$']", "horizon=5", "comparators=[]"]
    cli("hydra.run.dir=run", *names)
    assert list(rows("run/trajectories/uniform.csv")[0])[2:4] == ["x_<script>", "x_=1+1"]
    cli("-m hydra.sweep.dir=sweep figures=false", *names, "dynamics.names.0='=2+2','../../<script>'")
    assert {row["dynamics.names.0"].strip("'") for row in rows("sweep/results.csv")} == {"=2+2", "../../<script>"}
    assert not any(cell.startswith("=") for row in rows("sweep/results.csv") for cell in row.values())
    assert len(list(Path("sweep").glob("*/summary.json"))) == 2
    for page in ("run/report.html", "sweep/report.html"):
        assert "<script" not in Path(page).read_text() and "&lt;script&gt;" in Path(page).read_text()


def test_report_draws_the_figures_that_were_turned_off(cli):
    cli(f"experiment=rps baselines=[] {QUICK} hydra.run.dir=run")
    assert not Path("run/figures").exists()
    cli("report run")
    assert Path("run/figures/ternary.png").exists()


def test_reproduce(cli):
    assert "1 of 3 claims hold" in cli("reproduce paper --only hospital").out
    assert [row["holds"] for row in rows("paper/claims.csv")] == ["yes", "no", "no"]
    assert Path("paper/figures/hospital.png").exists()


@pytest.mark.parametrize("policy", ["gpc_simplex", "planner"])
def test_format_1_opens_and_resumes(policy, cli):
    """The fixtures are never made again: a later format must migrate them."""
    shutil.copytree(ROOT / "tests" / "format_1", "old")
    whole, cut = popctrl.load_run("old/finished"), popctrl.load_run(f"old/stopped_{policy}")
    assert whole.summary["policies"][policy]["total_cost"] == pytest.approx(whole.trajectories[policy].total_cost)
    assert cut.trajectories[policy].steps == 7 and list(whole.comparators) == ["constant"]
    cli(f"resume old/stopped_{policy}")
    resumed = popctrl.load_run(f"old/stopped_{policy}").trajectories[policy]
    assert resumed.costs[:, :7].equal(cut.trajectories[policy].costs)
    # Another processor rounds differently, and the planner's line search then takes another path.
    close(resumed.costs, whole.trajectories[policy].costs, 1e-3 if policy == "planner" else 1e-10)
    cli("report old/finished")


def test_a_fitted_model_of_format_1_runs(cli):
    shutil.copytree(ROOT / "tests" / "format_1" / "fit", "fit")
    cli(f"--config-dir fit dynamics=fitted {QUICK} hydra.run.dir=run")
    fitted = popctrl.load_run("fit").summary["fit"]["parameters"]
    assert popctrl.load_run("run").config["dynamics"]["beta"] == fitted["beta"]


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


def test_the_folders_within_a_config_folder_shadow_no_key(cli):
    table = "data.population=50000 data.columns={I:ill} data.end=2025-03-08"
    counts = f"data.path={ROOT / 'examples' / 'outbreak.csv'}"
    cli(f"fit {table} fit.parameters=[beta] hydra.run.dir=fit", counts)
    for name in ("comparators", "horizon", "model", "baselines"):
        Path("fit", name).mkdir()
    cli(f"advise --config-dir fit dynamics=fitted figures=false horizon=5 model=null {table} hydra.run.dir=a", counts)
    assert summary("a")["choices"]["cost"] == "infection" and not Path("a/figures").exists()
    cli(f"--config-dir fit dynamics=fitted {QUICK} baselines=[idle]")


def test_printed_commands_suit_every_shell():
    words = ["popctrl", "resume", "my runs/a (1)", "--config-dir", "conf", "a=[1,2]"]
    assert pasteable(words) == 'popctrl resume "my runs/a (1)" --config-dir conf "a=[1,2]"'
    if os.name == "posix":
        awkward = [*words, "${x}", "it's", 'a"b', "a\\b", "`x`", "!x", "", "*", "~"]
        printed = subprocess.run(f"printf '%s\\n' {pasteable(awkward)}", shell=True, capture_output=True, text=True)
        assert printed.stdout.splitlines() == awkward


def test_printed_commands_on_windows(monkeypatch):
    monkeypatch.setattr("popctrl.core.shell.os", SimpleNamespace(name="nt"))
    assert pasteable(["C:\\my runs\\", "a=${b}", "x&y"]) == '"C:\\my runs\\\\" "a=${b}" "x&y"'
