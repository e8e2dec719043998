"""A part of a model that the user has left out is never replaced in silence, and a suggested bound is accepted."""

import re

import pytest
from support import QUICK, summary, write

import popctrl
from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import taking_notes

REWARD, FINE, ZERO = [[3, 3], [0, 0]], [[0, 0], [-2, -2]], [[0, 0], [0, 0]]


def game(payoff=((3, 1), (5, 0)), rate=0.1, **controls):
    return popctrl.Replicator(list(controls.values()), [list(row) for row in payoff], rate, controls=list(controls))


def decay(*controls):
    return popctrl.Equations({"a": 0.5, "b": 0.5}, list(controls), {"a": "-0.1 * drug * a", "b": "0.1 * drug * a"})


def notes_of(work, part):
    with taking_notes(said := []):
        work()
    return [note for note in said if part in note.text]


def play(model, policy=None, cost=None):
    scenario = popctrl.Scenario(model, cost or popctrl.FormulaCost(model, model.state_names[0]), 3)
    return popctrl.Experiment(scenario, {"main": policy or popctrl.ConstantPolicy(model)}, []).play()


@pytest.mark.parametrize(
    ("model", "severities"),
    [
        (lambda: game(reward=REWARD, fine=FINE), ["warning"]),
        (lambda: game(reward=REWARD), ["warning"]),
        (lambda: game(nothing=ZERO, reward=REWARD), []),
        (lambda: game(nothing=ZERO), []),
        (popctrl.RockPaperScissors, ["info"]),
        (lambda: popctrl.SimplexLDS("random", "random", 0.3, 0.3), ["info"]),
        (lambda: popctrl.SimplexLDS("random", "random", 0, 0.3), []),
        (lambda: decay("nothing", "drug"), ["info"]),
        (lambda: decay("drug", "nothing"), []),
        (popctrl.SIR, []),
    ],
)
def test_an_idle_control_that_acts_is_named(model, severities):
    found = notes_of(lambda: popctrl.ConstantPolicy(model(), "idle"), "(idle) is taken to be")
    assert [note.severity for note in found] == severities
    assert not notes_of(lambda: popctrl.ConstantPolicy(model(), "uniform"), "(idle)")


@pytest.mark.parametrize(
    ("model", "warns"),
    [(lambda: game(reward=REWARD), True), (lambda: decay("drug"), True), (lambda: game(nothing=ZERO), False)],
)
def test_a_single_control_leaves_no_choice(model, warns):
    assert [note.severity for note in notes_of(lambda: play(model()), "no policy has a choice")] == ["warning"] * warns


def test_a_budget_asks_for_the_missing_idle_control():
    with pytest.raises(SettingError, match="every control of this model intervenes.*matrix of zeros"):
        popctrl.Limits(game(reward=REWARD, fine=FINE), budget=3)
    assert notes_of(lambda: popctrl.Limits(decay("nothing", "drug"), budget=3), "(idle) is taken to be")
    assert not notes_of(lambda: popctrl.Limits(decay("nothing", "drug")), "(idle)")


def example_keys(cli, line):
    cli(f"{line} {QUICK} policy=uniform baselines=[] hydra.run.dir=run")
    return re.findall(r"but dynamics\.(\w+) is not set, so it keeps", " ".join(summary("run")["notes"]))


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("dynamics=replicator dynamics.names=[c,d] dynamics.control_payoffs=[[[0,0],[0,0]]]", ["payoff"]),
        ("dynamics=replicator dynamics.controls=[reward,nothing]", ["control_payoffs"]),
        ("dynamics=replicator dynamics.payoff=[[0,1],[1,0]]", []),
        ("dynamics=lds dynamics.names=[a,b] dynamics.A=[[0.9,0.2],[0.0,0.9]]", ["B"]),
        ("dynamics=simplex_lds dynamics.names=[a,b,c] dynamics.B=random", ["A"]),
        ("dynamics=compartmental dynamics.compartments=[R,I,S]", []),
    ],
)
def test_a_part_of_the_shipped_example_under_other_names_gets_a_warning(line, keys, cli):
    assert example_keys(cli, line) == keys


def test_an_option_that_extends_the_example_is_judged_by_its_own_file(cli):
    write("conf/dynamics/mine.yaml", "defaults: [replicator, _self_]\nnames: [c, d]\npayoff: [[-0.5, 1], [0, 0.5]]\n")
    assert example_keys(cli, "--config-dir conf dynamics=mine") == ["control_payoffs"]


def suggested(pattern, refused):
    with pytest.raises(SettingError) as error:
        refused()
    return float(re.search(pattern, str(error.value))[1])


def test_a_suggested_bound_is_accepted():
    def with_rate(rate):
        return game([[300, 100], [500, 0]], rate, reward=REWARD, nothing=ZERO)

    rate = suggested(r"payoffs.*Give at most ([\d.]+),", lambda: with_rate(0.00331675))
    assert with_rate(rate).rate == 0.00331674
    assert suggested(r"at most ([\d.]+)\.$", lambda: validate.number("key", 1, 0, 2 / 3)) == 0.6666666666
    assert suggested(r"at least ([\d.]+)\.$", lambda: validate.number("key", 0, 1 / 3)) == 0.3333333334

    def with_budget(budget):
        popctrl.Limits(popctrl.SIR(), budget=budget, lower={"prevention": 1 / 3}).require_affordable(100)

    with_budget(suggested(r"spends ([\d.]+)\.$", lambda: with_budget(1)))


@pytest.mark.parametrize(
    ("running", "is_told", "read"),
    [("I * time", False, "time"), ("I * beta", False, "beta"), ("I * theta", False, None), ("I * time", True, None)],
)
def test_a_planner_that_reads_later_costs_off_the_formula_gets_a_note(running, is_told, read):
    model = popctrl.with_inputs(popctrl.SIR(), {"beta": "0.3 + 0.01 * time"})
    cost = popctrl.FormulaCost(model, running)
    planner = popctrl.Planner(model, 3, nominal_cost=cost if is_told else None)
    found = notes_of(lambda: play(model, planner, cost), "knows the later costs")
    assert [f"reads {read}," in note.text for note in found] == [True] * bool(read)
