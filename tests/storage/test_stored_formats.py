"""What the second release stored keeps opening. The fixtures are never made again: a later format must migrate them.

The planner, the guard and the estimator may get better, so no test here fixes a number that they have yet to make.
"""

import shutil
from pathlib import Path

import msgspec
import pytest
from support import QUICK, ROOT, close, rows, summary

import popctrl
from popctrl.storage.results.run import Results
from popctrl.storage.summary import Origin, Summary, as_document, read_summary

STORED = ROOT / "tests" / "format_1_additions"
JOBS = sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.rglob("summary.json"))
STOPPED_AFTER = 7
TABLE = (
    "data.path=reports.csv data.where={district:North} data.new={I:cases} data.population=200000 data.end=2025-02-17"
)
# For each kind of folder, some of its stored numbers as a report shows them.
SHOWN = {
    "finished": ["3.9921", "2.8500", "5,000 individuals", "terminal and peak cost", "limits.final.I is missed"],
    "replay": ["3.7323", "recorded"],
    "from_python": ["steered", "regret vs constant"],
    "stopped_guarded": ["guarded", "no_prevention"],
    "fit": ["0.24585 to 0.26749", "0.22873 to 0.38943", "a step of 1d"],
    "fit_equations": ["0.20619 to 0.2253"],
    "advice": ["0.0385 to 0.0597", "0.212 to 0.335", "2025-03-16", "3.6663", "11%", "0.0392 to 0.0751"],
    "advice_levels": ["2025-03-29", "9.0852", "13.5169", "0.1121"],
    "backtest": ["0.5372", "0.3297", "75%"],
}


def steered():
    sir, seen = popctrl.SIR(beta=0.4), popctrl.Reports(reporting=0.5, delay=2, new=["I"])
    limits = popctrl.Limits(sir, hold=3)
    cost = popctrl.FormulaCost(sir, running="10 * I^2 + prevention^2")
    scenario = popctrl.Scenario(sir, cost, 9, limits=limits, population=5000, observation=seen)
    estimator = popctrl.KalmanFilter(sir, seen, 5000, unknown={"beta": 0.3}, members=50)
    policy = popctrl.Estimated(popctrl.Guarded(sir, 9, limits=limits), estimator)
    return popctrl.Experiment(scenario, {"steered": policy}, ["constant"], figures=False, tensorboard=False)


def learning():
    sir = popctrl.SIR(beta=0.4)
    scenario = popctrl.Scenario(sir, popctrl.InfectionCost(sir), 12, disturbance=popctrl.UniformDisturbance(sir))
    policies = {"learner": popctrl.GPCSimplex(sir, 12), "uniform": popctrl.ConstantPolicy(sir)}
    return popctrl.Experiment(scenario, policies, [], figures=False, tensorboard=False)


def copied(name):
    return Path(shutil.copytree(STORED / name, name))


def holds(read, stored):
    """Whether all that was stored is there. More may have been added."""
    if isinstance(stored, dict):
        return all(key in read and holds(read[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(read) == len(stored) and all(map(holds, read, stored))
    return read == stored


def fields_of(kind):
    if isinstance(kind, msgspec.inspect.StructType):
        for field in kind.fields:
            yield kind.cls.__name__, field.name
            yield from fields_of(field.type)
    for part in (*getattr(kind, "types", ()), getattr(kind, "item_type", None), getattr(kind, "value_type", None)):
        yield from () if part is None else fields_of(part)


def fields_in(read, stored):
    if isinstance(read, msgspec.Struct):
        for name in read.__struct_fields__:
            part = getattr(read, name)
            if name in stored or isinstance(part, Origin | Results):  # whose fields stand at the top level
                yield type(read).__name__, name
                yield from fields_in(part, stored.get(name, stored))
    elif isinstance(read, dict | list):
        for key in read if isinstance(read, dict) else range(len(read)):
            yield from fields_in(read[key], stored[key])


def test_every_field_of_a_summary_is_in_some_fixture():
    """A new field needs a new fixture, beside those that there are."""
    folders = [path.parent for path in ROOT.glob("tests/format_*/**/summary.json")]
    stored = {field for folder in folders for field in fields_in(read_summary(folder), summary(folder))}
    assert stored == set(fields_of(msgspec.inspect.type_info(Summary)))


@pytest.mark.parametrize("name", JOBS)
def test_a_folder_opens_whole(name):
    run, stored = popctrl.load_run(STORED / name), summary(STORED / name)
    del stored["format_version"], stored["popctrl_version"]
    assert holds(as_document(read_summary(STORED / name)), stored)
    for key, subfolder, read in [
        ("policies", "trajectories", run.trajectories),
        ("comparators", "comparators", run.comparators),
    ]:
        assert list(read) == list(stored.get(key, {}))
        for policy, trajectory in read.items():
            assert trajectory.total_cost == pytest.approx(stored[key][policy]["total_cost"], rel=1e-12)
            table = rows(STORED / name / subfolder / f"{policy}.csv")
            for part, prefix in [(trajectory.states, "x_"), (trajectory.controls, "u_")]:
                cells = [[float(cell) for title, cell in row.items() if title.startswith(prefix)] for row in table]
                assert part.flatten(0, 1).tolist() == cells


# The report of a run draws its figures.
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (summary(STORED / name)["kind"] == "run")) for name in SHOWN],
)
def test_a_report_shows_what_was_stored(name, cli):
    said = cli("report", copied(name)).out
    page = Path(name, "report.html").read_text(encoding="utf-8")
    assert [text for text in SHOWN[name] if text not in said or text not in page] == []
    assert ("<img" in page) == (summary(name)["kind"] == "run")
    assert summary(name) == summary(STORED / name)


def resumed(name, cli):
    """The main policy's whole trajectory, once the stored steps have been found in it."""
    before = popctrl.load_run(copied(name))
    cli("resume", name)
    after, main = popctrl.load_run(name), before.results.policy
    assert after.summary["status"] == "finished" and not Path(name, "checkpoint.pt").exists()
    assert before.trajectories[main].steps == STOPPED_AFTER and list(after.trajectories) == list(before.trajectories)
    for policy, kept in before.trajectories.items():
        whole = after.trajectories[policy]
        assert whole.steps == after.results.horizon and whole.costs.isfinite().all()
        for part in ("states", "controls", "gamma", "costs"):
            assert getattr(whole, part)[:, : kept.steps].equal(getattr(kept, part))
    assert after.results.policies[main].violations == []
    return after.trajectories[main]


@pytest.mark.parametrize(("policy", "hold"), [("guarded", 2), ("mpc", 4), ("best_response", 4)])
def test_a_run_that_stopped_within_a_held_decision_goes_on_with_it(policy, hold, cli):
    whole = resumed(f"stopped_{policy}", cli)
    decisions = whole.controls.unflatten(1, (-1, hold))
    assert STOPPED_AFTER % hold and decisions.equal(decisions[:, :, :1].expand_as(decisions))
    assert whole.states.min() >= 0 and whole.controls.min() >= 0
    for shares in (whole.states, whole.controls):
        close(shares.sum(-1), shares.new_ones(shares.shape[:-1]), 1e-9)


def test_gpc_simplex_goes_on_with_its_scheduler_to_the_same_numbers(cli):
    whole, expected = resumed("stopped_scheduled", cli), popctrl.load_run(STORED / "scheduled")
    for part in ("states", "controls", "costs"):
        close(getattr(whole, part), getattr(expected.trajectories["gpc_simplex"], part), 1e-8)


def test_a_finished_folder_from_python_is_known_by_its_experiment(cli):
    with pytest.warns(popctrl.PopctrlWarning, match="nothing was run"):
        run = steered().run(copied("from_python"))
    assert run.summary == summary(STORED / "from_python")


def test_a_stopped_folder_from_python_goes_on_to_the_same_numbers(cli):
    folder = copied("stopped_from_python")
    assert "was begun from Python" in cli("resume", folder, fails=True).err
    before, after = popctrl.load_run(folder), learning().run(folder)
    assert after.summary["status"] == "finished"
    assert after.trajectories["uniform"].seconds == before.trajectories["uniform"].seconds  # it was not played again
    assert after.trajectories["learner"].controls[:, :STOPPED_AFTER].equal(before.trajectories["learner"].controls)
    close(after.trajectories["learner"].costs, learning().play().trajectories["learner"].costs, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "fit_equations"])
def test_a_fitted_model_runs_and_advises(name, cli):
    """The table has weekly rows and is given no step, so a plan by days rests on the fit's."""
    fit = popctrl.load_run(copied(name))
    shutil.copy(ROOT / "examples" / "reports.csv", ".")
    model = f"{fit.summary['fit']['use']} {QUICK} cost=formula cost.running=I"
    cli(f"{model} baselines=[] hydra.run.dir=run")
    cli(f"advise {model} {TABLE} limits.hold=6 hydra.run.dir=advice")
    run, advice, found = popctrl.load_run("run"), popctrl.load_run("advice"), fit.summary["fit"]["parameters"]
    for config in (run.config, advice.config):
        assert config["dynamics"].get("parameters", config["dynamics"])["beta"] == found["beta"]
        assert config["observation"] == {"reporting": found.get("reporting", 0.3), "dispersion": found["dispersion"]}
        assert config.get("inputs") == fit.config.get("inputs")
        assert config["fitted_start"] == fit.summary["fit"]["initial_state"]
    assert run.trajectories["gpc_simplex"].steps == 12
    assert [decision.after for decision in advice.results.advice.plan] == ["2025-02-23", "2025-03-01"]


def test_a_sweep_is_reported(cli):
    (copied("sweep") / "results.csv").unlink()
    assert "2 of 4 jobs" in cli("report sweep").out
    assert holds(rows("sweep/results.csv"), rows(STORED / "sweep" / "results.csv"))


@pytest.mark.slow
def test_a_sweep_is_gone_on_with(cli):
    """Jobs are found by their config's digest, which must therefore stay what it was."""
    line = "-m horizon=6 population=1000 seed=0,1,2 baselines=[] comparators=[] figures=false tensorboard=false"
    said = cli(f"{line} hydra.sweep.dir={copied('sweep')}", fails=True).out  # the two that failed are still there
    assert said.count("skipped") == 2 and "3 of 5 jobs" in said
