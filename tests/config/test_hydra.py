"""What Hydra's manual promises, through the command and through a user's own application."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import hydra
import pytest
import torch
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from support import DYNAMICS, QUICK, ROOT, played, rows, separately, summary, totals, write

import popctrl

pytestmark = pytest.mark.usefixtures("blank_figures")
FAST = f"{QUICK} baselines=[] tensorboard=false"


def preset(name, text):
    write(f"mine/experiment/{name}.yaml", f"# @package _global_\n{text}\n")


def sweeping(name, params):
    preset(name, f"hydra: {{mode: MULTIRUN, sweeper: {{params: {{{params}}}}}}}")


def test_a_preset_can_be_a_sweep(cli):
    sweeping("grid", "cost.c3: '1,5', model.beta: '0.4,0.6'")
    said = cli(f"--config-dir mine experiment=grid {FAST}").out
    assert "4 of 4 jobs finished" in said
    (folder,) = Path("outputs").iterdir()
    found = {(row["cost.c3"], row["model.beta"]): float(row["total_cost"]) for row in rows(folder / "results.csv")}
    assert len(found) == 4 and found["5", "0.4"] == totals(f"{FAST} cost.c3=5 model.beta=0.4")["gpc_simplex"]
    assert f"finished, total cost {found['5', '0.4']:.4f}" in said


def test_a_sweep_over_presets_that_sweep_is_refused_before_any_job(cli):
    sweeping("a", "cost.c3: '1,5'")
    sweeping("b", "cost.c2: '1,5'")
    assert "a sweep of its own" in cli(f"-m --config-dir mine experiment=a,b {FAST}", fails=True).err
    assert not list(Path("outputs").iterdir())
    for name in "ab":  # the way out that it gives
        said = cli(f"--config-dir mine experiment={name} hydra.sweep.dir=both {FAST}").out
    assert "4 of 4 jobs finished" in said


def test_folders_are_named_by_the_composed_config(cli, monkeypatch):
    preset("placed", "hydra: {run: {dir: 'here/${horizon}'}, sweep: {dir: there}}")
    cli(f"--config-dir mine experiment=placed {FAST}")
    cli(f"-m --config-dir mine experiment=placed seed=0,1 {FAST}")
    cli(f"{FAST} dynamics.beta=0.3 hydra.run.dir=o/${{dynamics.beta}}")
    cli(f"{FAST} hydra.run.dir=007")
    monkeypatch.setenv("HOME", str(Path("home").resolve()))
    monkeypatch.setenv("USERPROFILE", str(Path("home").resolve()))
    cli(FAST, "hydra.run.dir=~/my run (1)")
    assert {summary(name)["status"] for name in ("here/12", "o/0.3", "007", "home/my run (1)")} == {"finished"}
    assert len(rows("there/results.csv")) == 2 and not Path("outputs").exists()


@pytest.mark.slow
def test_a_sweep_may_lay_out_its_jobs_as_it_likes(cli):
    line = f"-m {FAST} cost.c3=1,5 seed=0,1 disturbance=uniform"
    cli(f"{line} hydra.sweep.dir=deep hydra.sweep.subdir=a/${{cost.c3}}/b/${{seed}}")
    assert [row["job"] for row in rows("deep/results.csv")] == ["a/1/b/0", "a/1/b/1", "a/5/b/0", "a/5/b/1"]
    assert "holds a sweep" in cli("resume deep", fails=True).err
    cli(f"{line} hydra.sweep.dir=by/${{cost.c3}}")
    assert len(rows("by/1/results.csv")) == len(rows("by/5/results.csv")) == 2
    cli(f"-m {FAST} cost.c3=1,5 hydra.sweep.dir=typed hydra.sweep.subdir=${{hydra.job.override_dirname}}")
    assert all("cost.c3=" in row["job"] and "+" not in row["job"] for row in rows("typed/results.csv"))


def test_jobs_that_would_share_a_folder_fail_the_sweep(cli):
    said = cli(f"-m {FAST} cost.c3=1,5 hydra.sweep.dir=s hydra.sweep.subdir=same", fails=True).err
    assert "not run" in said and "cost.c3 was 1, and is now 5" in said


@pytest.mark.parametrize("mode", ["hydra.run.dir=out", "-m seed=0,1 hydra.sweep.dir=out"])
def test_chdir_and_hydras_own_files(mode, cli):
    shutil.copy(ROOT / "examples" / "outbreak.csv", "counts.csv")
    table = "data.path=counts.csv data.population=50000 data.columns={I:ill} data.end=2025-03-10 fit.parameters=[beta]"
    cli(f"fit {table} figures=false hydra.job.chdir=true hydra.output_subdir=.hydra hydra/job_logging=default {mode}")
    jobs = [path.parent for path in Path("out").rglob("summary.json")]
    assert len(jobs) == 1 + mode.startswith("-m") and not Path("out/out").exists()
    for job in jobs:
        assert summary(job)["status"] == "finished" and (job / "popctrl.log").exists()
        assert "data.columns={I:ill}" in yaml.safe_load((job / ".hydra" / "overrides.yaml").read_text())


def test_a_refused_run_leaves_the_last_ones_hydra_files(cli):
    cli(f"{FAST} hydra.run.dir=run hydra.output_subdir=.hydra")
    cli(f"{FAST} seed=7 hydra.run.dir=run hydra.output_subdir=.hydra", fails=True)
    assert "seed=7" not in Path("run/.hydra/overrides.yaml").read_text()


@pytest.mark.parametrize("stored", ["run", "run/.hydra"])
def test_config_path_runs_a_stored_config_again(stored, cli):
    cli(f"{QUICK} disturbance=uniform seed=3 hydra.run.dir=run hydra.output_subdir=.hydra")
    cli(f"--config-path {stored} --config-name config hydra.run.dir=again")
    first, second = (popctrl.load_run(name).trajectories.values() for name in ("run", "again"))
    assert [run.total_cost for run in first] == [run.total_cost for run in second]


def test_config_path_with_a_primary_config_of_ones_own(cli):
    write("conf/study.yaml", "defaults: [popctrl, _self_, override dynamics: rps]\ncost: {quadratic: {rock: 2}}\n")
    cli(f"-cp conf -cn study {FAST} hydra.run.dir=run")
    expected = totals(f"dynamics=rps cost.quadratic.rock=2 {FAST}")["gpc_simplex"]
    assert summary("run")["policies"]["gpc_simplex"]["total_cost"] == expected
    assert "--config-name study" in summary("run")["command"]


def test_a_group_of_ones_own(cli):
    write("mine/limits/strict.yaml", "budget: 2\n")
    write("mine/size/small.yaml", "# @package _global_\nhorizon: 5\n")
    config = popctrl.compose(["+limits=strict", "+size=small", "policy=planner"], ["mine"]).scenario
    assert (config.limits.budget, config.horizon) == (2, 5)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [("--info searchpath", "popctrl.conf"), ("--info", "dynamics/sir"), ("--hydra-help", "hydra/launcher")],
)
def test_hydra_answers_its_own_questions(flags, expected, tmp_path):
    outcome = separately(flags, cwd=tmp_path)
    assert outcome.returncode == 0 and expected in outcome.stdout and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("popctrl dynamics=se", "dynamics=seir dynamics=seir_vaccination dynamics=selection"),
        ("popctrl dynamics=rps dynamics.r", "dynamics.rate="),
        ("popctrl fit fit.like", "fit.likelihood="),
        ("popctrl --config-dir mine experiment=gr", "experiment=grid"),
        ("popctrl nonsense=1 hor", ""),
    ],
)
def test_shell_completion(line, expected, cli, monkeypatch):
    sweeping("grid", "seed: '0,1'")
    assert "complete -o nospace" in cli("-sc install=bash").out
    monkeypatch.setenv("COMP_LINE", line)
    assert cli("-sc query=bash").out.strip() == expected


WATCHER = """
import json
from pathlib import Path
from hydra.experimental.callback import Callback

class Watcher(Callback):
    def on_job_end(self, config, job_return, **kwargs):
        seen = {"status": job_return.status.name, "value": repr(job_return._return_value)}
        Path(config.hydra.runtime.output_dir, "seen.json").write_text(json.dumps(seen))
"""


@pytest.mark.parametrize("launcher", [None, "basic", pytest.param("submitit_local", marks=pytest.mark.slow)])
def test_callbacks_see_the_true_outcome(launcher, cli):
    write("mine/watcher.py", WATCHER)
    preset("watched", "hydra: {callbacks: {watcher: {_target_: watcher.Watcher}}}")
    line = f"--config-dir mine experiment=watched {FAST}"
    if launcher is None:
        cli(f"{line} hydra.run.dir=out/good")
        assert cli(f"{line} dynamics.beta=7 hydra.run.dir=out/bad", fails=True).err.startswith("Error: dynamics.beta")
    else:
        outcome = cli(f"-m {line} dynamics.beta=7,0.5 hydra/launcher={launcher} hydra.sweep.dir=out", fails=True)
        assert outcome.code == 1 and "1 of 2 jobs finished" in outcome.out, outcome.err
    seen = dict(json.loads(path.read_text()).values() for path in Path("out").glob("*/seen.json"))
    assert float(seen["COMPLETED"]) == totals(FAST)["gpc_simplex"] and "dynamics.beta" in seen["FAILED"]


PLUGIN = """
import torch
import popctrl

def saturating(x, half):
    return x / (half + x)

class Uptake(popctrl.Dynamics):
    state_names, control_names = ("a", "b"), ("c", "d")

    def __init__(self, response, rates, squash=None):
        super().__init__()
        self.response, self.rates, self.squash = response, rates, squash

    def forward(self, x, u):
        moved = self.rates["up"] * self.response(x[..., 0]) * x[..., 0] * u[..., 0]
        return torch.stack([x[..., 0] - moved, x[..., 1] + moved], -1)
"""


def test_partial_convert_and_args_in_a_plugin(cli):
    write("mine/uptake.py", PLUGIN)
    text = """_target_: uptake.Uptake
_convert_: all
response: {_target_: uptake.saturating, _partial_: true, half: 1.5}
rates: {up: 0.4}
squash: {_target_: torch.nn.Linear, _args_: [2, 3]}
"""
    write("mine/dynamics/uptake.yaml", text)

    def model(*more):
        return popctrl.compose(["dynamics=uptake", *more], ["mine"]).scenario.dynamics

    built = model()
    assert built.response(0.5) == 0.25 and type(built.rates) is dict and model("dynamics._convert_=none").rates.up
    assert (built.squash.weight.shape, built.squash.weight.dtype) == ((3, 2), torch.float64)
    for target in ("os.system", "torch.load", "popctrl.load_run", "subprocess.Popen"):
        with pytest.raises(popctrl.PopctrlError, match="dynamics.response._target_: .* is not called from a config"):
            model(f"dynamics.response={{_target_:{target},_partial_:true}}")


def test_partial_optimizers_and_schedulers(cli):
    write("mine/optimizer/sgd.yaml", "_target_: torch.optim.SGD\n_partial_: true\nlr: 0.1\n")

    def total(more):
        return popctrl.compose(f"{FAST} {more}".split(), ["mine"]).play().trajectories["gpc_simplex"].total_cost

    halved = "policy.scheduler={_target_:torch.optim.lr_scheduler.ConstantLR,_partial_:true,factor:0.5,total_iters:99}"
    sgd = total("optimizer=sgd")
    assert sgd == total("optimizer=sgd optimizer._partial_=false") != total("")
    assert sgd == total("policy.optimizer={_target_:torch.optim.SGD,_partial_:true,lr:0.1}")
    assert sgd == total(f"optimizer=sgd optimizer.lr=0.2 {halved}")


@pytest.fixture
def own_app(tmp_path):
    """Composes a user's primary config, which has only the groups that it lists."""

    def compose(defaults, *overrides):
        write(tmp_path / "app.yaml", f"defaults: [{defaults}, _self_]\nhydra: {{searchpath: ['pkg://popctrl.conf']}}\n")
        with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
            return hydra.compose("app", list(overrides))

    return compose


@pytest.mark.parametrize("name", DYNAMICS)
def test_a_dynamics_needs_no_other_group(name, own_app):
    config = own_app("dynamics: sir", f"dynamics={name}")
    assert list(config) == ["dynamics"]
    popctrl.check_dynamics(instantiate(config.dynamics, **({"horizon": 50} if "lower_bound" in name else {})))


def test_a_users_choice_of_cost_stands_and_our_primary_config_keeps_its_own(own_app):
    assert own_app("cost: tracking, dynamics: sir").cost._target_ == "popctrl.TrackingCost"
    assert own_app("popctrl").cost._target_ == "popctrl.InfectionCost"


@pytest.mark.parametrize("cost", ["sum", "schedule", "presets/random_rock"])
def test_instantiate_builds_what_the_command_does(cost, own_app):
    groups = f"dynamics: rps, cost: {cost}, policy: gpc_simplex, optimizer: mirror_descent, policy@rival: planner"
    config = own_app(groups, "rival.nominal_cost=${cost}")
    game = instantiate(config.dynamics)
    scenario = popctrl.Scenario(game, instantiate(config.cost, dynamics=game), 12)
    optimizer = instantiate(config.optimizer, _partial_=True)
    gpc = instantiate(config.policy, dynamics=game, horizon=12, optimizer=optimizer)
    planner = instantiate(config.rival, dynamics=game, horizon=12)
    for policy, more in ((gpc, ""), (planner, "policy=planner policy.nominal_cost=${cost}")):
        (expected,) = played(f"dynamics=rps cost={cost} {FAST} {more}").trajectories.values()
        assert popctrl.simulate(scenario, policy).costs.equal(expected.costs)


APP = """
import hydra
from hydra.core.hydra_config import HydraConfig
import popctrl

@hydra.main(".", "app", version_base="1.3")
def main(config):
    theirs = hydra.utils.instantiate(config.dynamics)
    ours = popctrl.compose(["dynamics=sir_slow"]).scenario.dynamics
    print(theirs.beta, ours.beta, HydraConfig.get().job.name)

main()
"""


@pytest.mark.slow
def test_a_whole_application_that_also_calls_compose(tmp_path):
    write(tmp_path / "app.yaml", "defaults: [dynamics: sir, _self_]\nhydra: {searchpath: ['pkg://popctrl.conf']}\n")
    command = [sys.executable, write(tmp_path / "app.py", APP), "dynamics.beta=0.7"]
    assert subprocess.run(command, capture_output=True, text=True, cwd=tmp_path).stdout.split() == ["0.7", "0.3", "app"]


def test_the_command_leaves_the_process_as_it_was(cli):
    before = list(sys.argv), dict(os.environ), HydraConfig.instance().cfg
    cli(FAST)
    assert (sys.argv, dict(os.environ), HydraConfig.instance().cfg) == before


@pytest.mark.parametrize("start", ["", "# A comment.\n# @package _global_\n"])
@pytest.mark.parametrize("defaults", ["", "defaults:\n  - override /cost: tracking\n"])
def test_a_preset_without_its_header_is_told_so(start, defaults, cli):
    write("mine/experiment/study.yaml", f"{start}{defaults}horizon: 5\n")
    assert "study.yaml must have `# @package _global_`" in cli("--config-dir mine experiment=study", fails=True).err


def test_the_folders_within_a_config_folder_shadow_no_key(cli):
    table = "data.population=50000 data.columns={I:ill} data.end=2025-03-08"
    counts = f"data.path={ROOT / 'examples' / 'outbreak.csv'}"
    cli(f"fit {table} fit.parameters=[beta] hydra.run.dir=fit", counts)
    for name in ("comparators", "horizon", "model", "baselines"):
        Path("fit", name).mkdir()
    cli(f"advise --config-dir fit dynamics=fitted figures=false horizon=5 model=null {table} hydra.run.dir=a", counts)
    assert summary("a")["choices"]["cost"] == "infection" and not Path("a/figures").exists()
    cli(f"--config-dir fit dynamics=fitted {QUICK} baselines=[idle]")
