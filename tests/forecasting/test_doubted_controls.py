"""Advice under doubt about what a control does."""

from functools import cache, partial

import pytest
import torch
from support import ROOT

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.experiments.results.advice import AdviceResults
from popctrl.forecasting.advice.doubted_effects import EffectBands, effect_sentences

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
MODEL, CEILING = popctrl.SIR(beta=0.22, theta=0.1, xi=0), 0.06
NEVER, VARIED = (0.0,) * 16, (0.0,) * 12 + (0.5,) * 12
RAMP = tuple(day / 48 for day in range(24))
KEY = "strength of prevention"


def true_path(start, prevention, strength):
    cut = strength * torch.as_tensor(prevention, dtype=torch.float64)
    return popctrl.roll_out(MODEL, start, torch.stack([cut, 1 - cut], -1))


@pytest.fixture(scope="module")
def advised(tmp_path_factory):
    @cache
    def advice(levels, strength=1.0, risk=0.1, **unknown):
        states = true_path(torch.tensor([0.995, 0.005, 0], dtype=torch.float64), levels, strength)
        rows = [[day, *x.tolist(), u] for day, (x, u) in enumerate(zip(states, [*levels, levels[-1]], strict=True))]
        path = tmp_path_factory.mktemp("record") / "a.csv"
        path.write_text("\n".join(["day,S,I,R,prevention", *(",".join(map(str, row)) for row in rows)]))
        return popctrl.advise(
            MODEL,
            popctrl.read_records(MODEL, path, controls={"prevention": "prevention"}),
            popctrl.FormulaCost(MODEL, "prevention^2"),
            35,
            limits=popctrl.Limits(MODEL, hold=7, ceiling={"I": CEILING}, risk=risk),
            estimator=partial(popctrl.KalmanFilter, unknown={"beta": 0.1, **unknown}, noise=0.01, shocks=0),
        )

    return advice


def true_peak(advice, strength):
    plan = advice.projection
    return float(true_path(plan.states[0, 0], plan.controls[0, :, 0], strength)[:-1, 1].max())


def test_a_control_that_was_never_used_is_doubted_under_a_risk(advised):
    doubted, sure = advised(NEVER), advised(NEVER, prevention=0)
    # A tenth of the prior lies under 68%. The plan is safe a little above that, and no safer than it need be.
    assert true_peak(doubted, 0.7) < CEILING < true_peak(doubted, 0.58)
    assert true_peak(sure, 1) < CEILING < true_peak(sure, 0.9) and not sure.retrospect.effects
    assert 0.05 < doubted.prospects["advised"].passing["I"] <= 0.1
    told = AdviceResults(doubted).results().advice
    assert told.effects[KEY].posterior == pytest.approx([0.555, 0.817, 1, 1.224, 1.8], rel=0.04)
    assert told.assumed == [
        "They also allow for doubt about the transmission rate (beta).",
        "The effect of prevention is taken to be between 55% and 180% of what the model says, "
        "and the data do not narrow that.",
    ]


def test_without_a_risk_only_what_is_named_is_doubted(advised):
    assert not advised(NEVER, risk=None).retrospect.effects


@pytest.mark.parametrize("risk", [0.1, None])
def test_the_plan_and_its_projection_follow_a_learnt_strength(advised, risk):
    advice = advised(VARIED, 0.6, risk, **({} if risk else {"controls": 0.3}))
    effect = advice.retrospect.effects[KEY]
    assert effect.narrowed and effect.posterior[0] < 0.6 < effect.posterior[-1] < 0.7
    assert float(advice.projection.states[0, :, 1].max()) == pytest.approx(true_peak(advice, 0.6), rel=0.02)
    assert 0.85 * CEILING < true_peak(advice, 0.6) < CEILING * (1 if risk else 1.02)
    susceptible = float(advice.retrospect.means[-1, 0])
    found = float(advice.retrospect.parameters["reproduction number"][2, -1])
    assert found == pytest.approx(2.2 * (1 - 0.6 * 0.5) * susceptible, rel=0.02)


def test_effects_that_fared_alike_share_a_sentence():
    prior, moved, narrow = [0.56, 0.8, 1, 1.2, 1.8], [0.4, 0.6, 0.7, 0.9, 1.2], [0.52, 0.6, 0.6, 0.6, 0.71]
    effects = {f"strength of {name}": EffectBands([name], prior, prior, False) for name in "abc"}
    effects |= {
        "strength of d": EffectBands(["d"], prior, moved, False),
        "k": EffectBands(["e"], prior, narrow, True),
    }
    first, second, third = effect_sentences(effects)
    assert first.startswith("The effect of a, b and c is taken to be between 55% and 180%")
    assert "d is between 40% and 120%" in second and "hardly narrowed" in second
    assert third.startswith("The parameter k, which acts with e, is estimated at between 52% and 71%")
    assert third.endswith("(before the data, between 55% and 180%).")


@pytest.mark.parametrize(
    ("levels", "drift", "is_warned"),
    [(RAMP, ["beta"], True), (VARIED, ["beta"], False), (NEVER, ["beta"], False), (RAMP, [], False)],
)
def test_a_control_that_changed_only_gradually_beside_a_drift_is_warned_of(tmp_path, levels, drift, is_warned):
    states = true_path(torch.tensor([0.995, 0.005, 0], dtype=torch.float64), levels, 1)
    rows = [[day, *x.tolist(), u] for day, (x, u) in enumerate(zip(states, [*levels, levels[-1]], strict=True))]
    (path := tmp_path / "a.csv").write_text("\n".join(["day,S,I,R,u", *(",".join(map(str, row)) for row in rows)]))
    records = popctrl.read_records(MODEL, path, controls={"prevention": "u"})
    known = {"noise": 0.01, "shocks": 0, "members": 50} | ({"drift_size": 0.02} if drift else {})
    estimator = partial(popctrl.KalmanFilter, unknown={"prevention": 0.3}, drift=drift, **known)
    with taking_notes(said := []):
        popctrl.advise(MODEL, records, popctrl.FormulaCost(MODEL, "prevention^2"), 2, estimator=estimator)
    assert any("prevention changed only gradually" in note.text for note in said) == is_warned


def test_a_run_learns_a_strength_that_is_named():
    truth = popctrl.Equations({"x": 1}, {"u": [0, 1]}, next={"x": "(1.2 - 0.3 * u) * x"}, on_simplex=False)
    model = popctrl.Equations({"x": 1}, {"u": [0, 1]}, next={"x": "(1.2 - 0.5 * u) * x"}, on_simplex=False)
    limits, cost = popctrl.Limits(truth, ceiling={"x": 1.5}, risk=0.1), popctrl.FormulaCost(truth, "u^2")
    estimator = popctrl.KalmanFilter(model, unknown={"u": 0.3}, noise=0.005, shocks=0, members=100)
    policy = popctrl.Estimated(popctrl.Planner(model, 12, nominal_cost=cost, limits=limits), estimator)
    run = popctrl.simulate(popctrl.Scenario(truth, cost, 12, limits=limits, replicates=2), policy)
    assert policy.estimate.factors["strength of u"].median(-1).values.tolist() == pytest.approx([0.6, 0.6], abs=0.02)
    assert 1.35 < run.states.max() <= 1.5


def test_stored_advice_opens_with_its_doubted_effects():
    effect = popctrl.load_run(ROOT / "tests" / "format_1_effects" / "advice").results.advice.effects[KEY]
    assert effect.controls == ["prevention"] and effect.prior[2] == 1 and effect.narrowed
