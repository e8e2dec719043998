"""What advice, fits and backtests owe to the record: its spending, its last control, and its signs of a wrong model."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import summary, write

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.experiments.results.advice import AdviceResults
from popctrl.experiments.results.backtest import BacktestResults
from popctrl.forecasting.advice.filtered_estimates import filter_records
from popctrl.reporting.tables.advice import advice_tables
from popctrl.reporting.tables.backtest import backtest_table
from popctrl.storage.results.backtest import Scores

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
TABLES = Path(__file__).parent / "tables"
# The adults A of this table are counted with an error of 30. It was made with b = 0.9 and K = 3000, from J = 900 and
# A = 400. Its 29 steps harvest 4.85 in all, and the last of them 0.15.
DEER = TABLES / "deer.csv"
DERIVATIVES = {"J": "b * A * (1 - A / K) - 0.55 * J", "A": "0.3 * J - 0.1 * A - h * A"}
PRESET = f"""# @package _global_
defaults:
  - override /cost: formula
cost: {{running: -h * A + 200 * h^2}}
data: {{path: {DEER}, columns: {{A: adults}}, controls: {{h: harvest}}}}
figures: false
"""
FIRST_GUESS = f"""_target_: popctrl.Equations
states: {{J: 300, A: 300}}
on_simplex: false
non_negative: true
controls: {{h: [0, 0.6]}}
parameters: {{b: 0.7, K: 2500}}
derivatives: {DERIVATIVES}
"""


def deer(b=0.9, K=3000, J=900):
    kinds = {"on_simplex": False, "non_negative": True, "parameters": {"b": b, "K": K}}
    return popctrl.Equations(states={"J": J, "A": 400}, controls={"h": [0, 0.6]}, derivatives=DERIVATIVES, **kinds)


def read(model, table=DEER):
    return popctrl.read_records(model, table, {"A": "adults"}, controls={"h": "harvest"})


def advised(horizon=5, estimator=None, policy=None, **limits):
    """Return the results of advice on the deer, and its notes and tables as one text."""
    model, notes = deer(), []
    cost = popctrl.FormulaCost(model, "-h * A + 200 * h^2")
    with taking_notes(notes):
        bounds = popctrl.Limits(model, **limits)
        advice = popctrl.advise(model, read(model), cost, horizon, limits=bounds, estimator=estimator, policy=policy)
    results = AdviceResults(advice).results()
    return results, " ".join(map(str, [*notes, *advice_tables(results, results.advice)]))


def broken(results):
    return {name: {each.limit: each for each in course.violations} for name, course in results.policies.items()}


def harvests(results):
    return [decision.control["h"] for decision in results.advice.plan]


def test_every_course_is_judged_by_what_the_record_left_of_the_budget():
    results, said = advised(budget=5.2)
    found = broken(results)
    assert sum(harvests(results)) == pytest.approx(0.35) and not found["advised"] and not found["doing_nothing"]
    keeping = found["keeping_measures"]["budget"]
    assert (keeping.first_step, keeping.worst) == (3, pytest.approx(4.85 + 5 * 0.15))
    assert "has spent 4.85 of limits.budget=5.2, which leaves 0.35" in said and "but it breaks the limits" in said


def test_a_budget_that_is_gone_is_announced_and_only_further_spending_breaks_it():
    results, said = advised(budget=2)
    assert "Warning: the record has spent 4.85 of limits.budget=2, so nothing is left" in said
    assert [name for name, limits in broken(results).items() if limits] == ["keeping_measures"]


def test_a_floor_takes_from_the_budget_only_from_today():
    results, _ = advised(budget=4.85 + 5 * 0.3, lower={"h": 0.3})
    assert harvests(results) == pytest.approx([0.3] * 5) and not broken(results)["advised"]


def test_every_course_changes_from_the_records_last_control():
    results, said = advised(change={"h": 0.05})
    found = broken(results)
    assert 0.199 < harvests(results)[0] <= 0.2 + 1e-12 and not found["advised"] and not found["keeping_measures"]
    assert found["doing_nothing"]["change.h"].worst == pytest.approx(0.15) and "cannot keep" not in said
    results, said = advised(change={"h": 0.05}, lower={"h": 0.3})
    assert broken(results)["advised"]["change.h"].first_step == 1 and "cannot keep limits.change.h=0.05" in said


class Half(popctrl.Policy):
    def forward(self, x):
        return x.new_full((len(x), 1), 0.5)


def test_each_limit_that_a_users_policy_breaks_is_warned_of():
    limits = {"change": {"h": 0.05}, "upper": {"h": 0.4}, "budget": 5.2, "floor": {"A": 1200}}
    _, said = advised(policy=lambda steps: Half(deer()), **limits)
    for key in ("change.h", "upper.h", "budget", "floor.A"):
        assert f"Warning: the advice of Half does not keep the limits: limits.{key} =" in said
    # The record's own harvests lie below this bound, which is no fault of the policy's.
    assert "does not keep" not in advised(policy=lambda steps: Half(deer()), lower={"h": 0.4})[1]


@pytest.mark.parametrize("policy", [Half(deer()), "mpc", lambda steps: None])
def test_a_policy_must_be_given_as_a_function_that_makes_one(policy):
    with pytest.raises(popctrl.PopctrlError, match="must be a function that makes a Policy"):
        advised(policy=policy)


def test_the_final_value_follows_the_last_decision():
    results, said = advised(final={"A": [1000, None]})
    young, adults = results.advice.now.values()
    for h in harvests(results):
        young, adults = 0.45 * young + 0.9 * adults * (1 - adults / 3000), (0.9 - h) * adults + 0.3 * young
    assert results.policies["advised"].final == pytest.approx({"J": young, "A": adults})
    assert adults == pytest.approx(1000, abs=0.1) and "'final value of A', '1000'" in said
    assert [decision.after for decision in results.advice.plan] == ["2024", "2025", "2026", "2027", "2028"]


def test_bands_of_counts_are_written_in_full_and_doubts_silence_the_warning():
    results, said = advised(2, partial(popctrl.KalmanFilter, unknown={"b": 0.02, "K": 0.03}))
    low, *_, high = results.advice.now_bands["A"]
    assert f"{low:.0f} to {high:.0f}" in said and "e+0" not in said and low < 1299.2 < high
    assert "as exact" not in said and "misses the record" not in said


def test_a_fit_that_misses_leads_to_its_start_and_then_to_its_errors(cli):
    write("own/experiment/deer.yaml", PRESET)
    write("own/dynamics/guess.yaml", FIRST_GUESS)
    preset = "--config-dir own experiment=deer"
    said = cli(f"fit {preset} dynamics=guess fit.parameters=[b,K]").out
    assert "The start of J was assumed" in said and "wave" not in said
    assert said.strip().endswith("fit.initial_state=true")
    said = cli(f"fit {preset} dynamics=guess fit.parameters=[b] fit.initial_state=true dynamics.parameters.K=1800").out
    assert "was assumed" not in said and "estimator.drift=[b]" in said.splitlines()[-1]
    cli(f"fit {preset} dynamics=guess fit.parameters=[b,K] fit.initial_state=true hydra.run.dir=fit")
    said = cli(
        f"advise {preset} --config-dir fit dynamics=fitted observation.error=30 observation=reports horizon=2"
    ).out
    assert "take every parameter as exact" in said and "misses the record" not in said
    found = summary("fit")["fit"]
    b, K = (found["standard_errors"][name] / found["parameters"][name] for name in "bK")
    assert f"'estimator.unknown={{b:{b:.2g},K:{K:.2g}}}'" in said


def filtered(model, table=DEER, **settings):
    notes, estimator = [], partial(popctrl.KalmanFilter, **settings)
    with taking_notes(notes):
        found = filter_records(model, read(model, table), popctrl.Reports(), estimator, int)
    return found, [note.text for note in notes if "misses the record" in note.text and note.severity == "critical"]


def test_biased_innovations_bring_a_warning_that_drift_ends():
    _, (said,) = filtered(deer(0.7, 2500, 300))
    assert "too low for 29 of the 29" in said and f"against {pandas.read_csv(DEER).adults[1:].mean():.4g}" in said
    found, said = filtered(deer(0.7, 2500, 300), drift=["b", "K"])
    assert not said and found.states[0, -1, 0] < 1185.2 < found.states[-1, -1, 0]


def test_the_right_model_brings_no_warning_of_its_innovations():
    table, random = pandas.read_csv(DEER), np.random.default_rng(0)
    for error in (0, 10, 30, 30, 60, 60):
        assert not filtered(deer(), table.assign(adults=table.Atrue + random.normal(0, error, 30)), members=20)[1]


def epidemic():
    """Return an SEIR, and new cases that were drawn from E = 0.0006 and I = 0, with changes of control."""
    force = "beta * (1 - dist) * S * I"
    model = popctrl.Equations(
        states={"S": 0.9998, "E": 0.0001, "I": 0.0001, "R": 0},
        controls={"dist": [0, 0.7]},
        parameters={"beta": 0.3},
        derivatives={"S": f"-{force}", "E": f"{force} - 0.25 * E", "I": "0.25 * E - 0.15 * I", "R": "0.15 * I"},
    )
    reading = {"new": {"I": "Cases"}, "controls": {"dist": "Distancing"}, "population": 500_000}
    return model, popctrl.read_records(model, TABLES / "exposed.csv", **reading)


def test_starts_that_are_tied_are_said_to_be_and_get_no_interval_of_their_own():
    fit = partial(popctrl.fit, *epidemic(), ["beta"], likelihood="poisson", observation=popctrl.Reports(reporting=0.4))
    with pytest.warns(popctrl.PopctrlWarning, match="Only their sum is estimated.*50% in E, 50% in I"):
        tied = fit()
    assert tied.start_errors[1:3].isinf().all() and "50% in E" in tied.assumptions
    for found in (tied, fit(fit_initial_state=True)):
        (low, high), (least, _) = found.start_intervals[1:3].tolist()
        assert low < 0.0006 < high and least == 0


def test_a_backtest_counts_the_forecasts_that_span_a_change_of_control():
    # The control changes in the first steps of weeks 7 and 11.
    found = popctrl.backtest(*epidemic(), observation=popctrl.Reports(reporting=0.4), first=8)
    scores = BacktestResults(found).scores()
    assert [(each.forecasts, each.spanning_changes) for each in scores.values()] == [(8, 1), (7, 2)]
    low, *_, high = found.forecasts[2][..., 0]
    covered = ((low <= found.observed[:, 0]) & (found.observed[:, 0] <= high)).tolist()
    assert scores["2"].coverage_95 == pytest.approx(np.mean(covered[9:]))
    assert scores["2"].coverage_95_unchanged == pytest.approx(np.mean([covered[9], *covered[12:]]))


@pytest.mark.parametrize(
    ("spanning", "others", "convicts"), [(0, 0.6, True), (4, 0.7, True), (4, 1.0, False), (10, None, False)]
)
def test_only_forecasts_under_unchanged_controls_show_that_bands_are_too_narrow(spanning, others, convicts):
    said = " ".join(backtest_table({"1": Scores(0.5, 0.3, 0.6, 10, 7, spanning, others)}).remarks)
    assert ("The bands are too narrow" in said) == convicts and ("change of control" in said) == bool(spanning)
