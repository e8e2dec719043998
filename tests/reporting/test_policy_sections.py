"""What a policy says of itself reaches the summary, the tables and the figures, also through a checkpoint."""

import shutil
from pathlib import Path

import pytest
from support import ROOT, summary

import popctrl
from popctrl.core.report_section import Axis, Curves, Heatmap, ReportSection
from popctrl.reporting.page import rebuild_report

SIR = popctrl.SIR()
PANELS = [
    Curves(Axis("e", [0.0, 1.0, 2.0]), "cost", {"mean": [3.0, None, 4.0]}, {"chosen": 1.0}),
    Heatmap(Axis("S", [0.0, 1.0]), Axis("I", [0.01, 1.0], "log"), "u", [[0.0, 1.0], [None, 0.5]], {"run": [(1, 1)]}),
]


class Talkative(popctrl.ConstantPolicy):
    def report_sections(self):
        return [ReportSection("its <rule>", {"a_b": 0.5}, {"grid_points": 1200}, ["Leave $0.5."], panels=PANELS)]


def experiment():
    guard = popctrl.Guarded(SIR, 4, [popctrl.ConstantPolicy(SIR), Talkative(SIR)])
    policies = {"main": popctrl.PolicyWrapper(Talkative(SIR)), "guard": guard, "plain": popctrl.ConstantPolicy(SIR)}
    return popctrl.Experiment(popctrl.Scenario(SIR, popctrl.InfectionCost(SIR), 4), policies, [], tensorboard=False)


def test_sections_are_stored_shown_and_drawn_again_after_a_stop(monkeypatch, empty_folder):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("popctrl.experiments.runner.Runner._search", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        experiment().run("run")
    with monkeypatch.context() as patch:
        patch.setattr("popctrl.experiments.runner.online_loop", None)  # all have played, so all is in the checkpoint
        run = experiment().run("run")
    stored = summary("run")["policies"]
    assert stored["main"]["parameters"] == {"a_b": 0.5}
    assert stored["guard"]["sections"][0]["member"] == "expert 2"
    assert "parameters" not in stored["guard"]
    assert "panels" not in stored["main"]["sections"][0]
    assert "sections" not in stored["plain"]
    assert run.trajectories["main"].sections[0].panels == PANELS
    shutil.rmtree("run/figures")
    rebuild_report(Path("run"))
    drawn = sorted(path.stem for path in Path("run/figures").glob("policy_*"))
    assert drawn == ["policy_guard_expert_2", "policy_main"]
    rebuild_report(Path("run"))
    page = Path("run/report.html").read_text()
    for text in ("main: its &lt;rule&gt;", "guard, expert 2: its", "a_b", "grid points", "1,200", 'alt="policy_main"'):
        assert text in page
    Path("run/policies/main.json").write_text("{")
    with pytest.raises(popctrl.PopctrlError, match=r"main\.json is missing or damaged"):
        popctrl.load_run("run")


def test_a_run_without_a_folder_has_them_too():
    assert "Leave $0.5." in str(experiment().play())


def test_stored_sections_keep_opening():
    run = popctrl.load_run(ROOT / "tests" / "format_1_sections" / "run")
    assert run.results.policies["main"].parameters == {"a_b": 0.5}
    assert run.trajectories["guard"].sections[0].panels == PANELS
