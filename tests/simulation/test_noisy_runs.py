"""A run under noise meets the draws that its scenario has made, whatever else the scenario has."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from support import ROOT, close, summary

import popctrl
from popctrl import SIR, ConstantPolicy, InfectionCost, PopctrlError, PopctrlWarning, Scenario, simulate, with_noise
from popctrl.dynamics.noise.formulas import described_noise, noisy_values
from popctrl.simulation.consistency import follows
from popctrl.simulation.copies import with_replicates
from popctrl.simulation.loop import online_loop

pytestmark = pytest.mark.filterwarnings("error:.*done again")
TABLE = "S,I,R\n0.9,0.1,0\n0.85,0.14,0.01\n0.8,0.18,0.02\n"
BETA = {"beta": "beta * exp(0.2 * normal)"}


class Patches(popctrl.Dynamics):
    """A plugin in which a batch of three rates would silently run along the states."""

    state_names, control_names, on_simplex = ("a", "b", "c"), ("u",), False
    initial_state, control_set = (1.0, 2.0, 3.0), popctrl.Dials([0], [1])

    def __init__(self, compiles=True):
        super().__init__()
        self.rate, self.compiles = 0.5, compiles

    def forward(self, x, u):
        return (self.rate if self.compiles else math.sqrt(self.rate) ** 2) * x + u


def composed(line):
    experiment = popctrl.compose(f"baselines=[] comparators=[] {line}".split())
    return experiment.scenario, *experiment.policies.values()


def sir_scenario(noise=BETA, **settings):
    model = with_noise(SIR(), noise)
    return Scenario(model, InfectionCost(model), settings.pop("horizon", 12), **settings)


def half(scenario):
    return ConstantPolicy(scenario.nominal_dynamics, [0.5] * len(scenario.dynamics.control_names))


@pytest.mark.filterwarnings("ignore:.*slower", "ignore:.*single steps")
@pytest.mark.parametrize("compiles", [True, False])
def test_a_plugin_gets_each_replicates_own_draw(compiles):
    model = with_noise(Patches(compiles), {"rate": "rate * exp(0.3 * normal)"})
    scenario = Scenario(model, popctrl.FormulaCost(model, "a + u"), 8, replicates=3)
    run, x = simulate(scenario, half(scenario)), np.array([[1.0, 2.0, 3.0]] * 3)
    for t in range(8):
        close(run.states[:, t], x, 1e-12)
        x = 0.5 * np.exp(0.3 * scenario.noise[:, t].numpy()) * x + 0.5
    close(scenario.state_after(run), x, 1e-12)
    assert model.rate == 0.5 and follows(scenario, run) and not follows(scenario.redrawn(1, 3), run)


def test_a_replicate_is_the_same_however_many_there_are():
    few, many = sir_scenario(replicates=2), sir_scenario(replicates=5)
    close(simulate(many, half(many)).states[:2], simulate(few, half(few)).states, 1e-14)
    assert few.redrawn(0, 5).noise.equal(many.noise) and not few.redrawn(1, 2).noise.equal(few.noise)
    trial = with_replicates(many, [3, 3], gamma=many.gamma[:2] + 0.1)
    assert trial.parameters_by_step()["beta"].equal(many.parameters_by_step()["beta"][[3, 3]])


@pytest.mark.parametrize("more", [{}, {"population": 5000}, {"observation": popctrl.Reports(new=["I"])}])
def test_a_run_is_that_of_a_hidden_input_with_the_drawn_values(more):
    class Reading(popctrl.Policy):
        reads_state = False

        def reset(self, x):
            super().reset(x)
            self.reports = []

        def forward(self, x):
            return torch.full_like(x[..., :2], 0.5)

        def observe(self, step):
            self.reports += [] if step.report is None else [step.report.values[1]]

    more = more | {"replicates": 2, "initial_state": [0.8, 0.2, 0]}
    noisy = sir_scenario(hidden_inputs={"beta": "beta + 0.01 * time"}, **more)
    drawn = (0.5 + 0.01 * torch.arange(12).double()) * (0.2 * noisy.noise[1, :, 0]).exp()
    plain = Scenario(SIR(), noisy.cost, 12, hidden_inputs={"beta": drawn.tolist()}, **more)
    first, second = Reading(), Reading()
    run, expected = simulate(noisy, first), simulate(plain, second)
    close(run.states[1], expected.states[1], 1e-12)
    assert not run.states[0].allclose(expected.states[0]) and len(first.reports) == 12 * ("observation" in more)
    for found, wanted in zip(first.reports, second.reports, strict=True):
        close(found, wanted, 1e-12)


def test_a_run_resumes_on_the_same_draws():
    scenario = sir_scenario(replicates=2, population=5000)
    whole = simulate(scenario, policy := half(scenario))
    assert online_loop(scenario.rebuilt(), policy, resume=whole[:5]).states.equal(whole.states)


def test_an_edit_of_a_parameter_reaches_its_noise():
    scenario = sir_scenario()
    before = scenario.parameters_by_step()["beta"]
    scenario.dynamics.beta = 0.25
    close(scenario.parameters_by_step()["beta"], before / 2, 1e-15)
    scenario.dynamics = SIR()
    with pytest.raises(PopctrlError, match="Build the Scenario anew"):
        simulate(scenario, half(scenario))


def test_a_draw_outside_the_range_is_refused_with_its_place():
    with pytest.raises(PopctrlError, match=r"noise.beta: is -1.0 at step 4 of replicate 0; .* No draw is clipped"):
        sir_scenario({"beta": "where(time == 3, -1, uniform)"})


def test_a_draw_that_breaks_the_model_is_named():
    scenario, policy = composed("experiment=reed policy=constant policy.control=[0] dynamics.next.stock=log(z-0.9)")
    with pytest.raises(PopctrlError, match=r"not finite.*Noise had made z 0\.[0-8]"):
        simulate(scenario, policy)


@pytest.mark.parametrize("part", ["running=z*stock", "terminal=z*stock", "until=z>2"])
def test_a_cost_that_reads_a_noisy_parameter_is_refused(part):
    with pytest.raises(PopctrlError, match=r"noise\.z: the cost reads z"):
        composed(f"experiment=reed cost.{part}")


def test_noise_without_an_effect_is_told():
    model = Patches()
    model.unused = 1.0
    with pytest.warns(PopctrlWarning, match=r"noise\.unused may have no effect"):
        with_noise(model, {"unused": "normal"})


def test_a_wrong_model_has_the_formula_with_its_own_numbers():
    words = "experiment=reed +dynamics.parameters.sigma=0.3 noise.z='exp(sigma*normal)' +model.parameters.sigma=0.1"
    scenario, policy = composed(words)
    close(scenario.parameters_by_step()["z"], (0.3 * scenario.noise[..., 0]).exp(), 1e-15)
    told = noisy_values(policy.dynamics, scenario.noise)
    close(told["z"], (0.1 * scenario.noise[..., 0]).exp(), 1e-15)


@pytest.mark.parametrize(
    ("belief", "formulas"),
    [("model.noise.z=null", {}), ("model.noise=null", {}), ("model.noise.z=uniform", {"z": "uniform"})],
)
def test_policies_may_believe_in_other_noise(belief, formulas):
    scenario, policy = composed(f"experiment=reed dynamics.parameters.sigma=0.3 noise.z='exp(sigma*normal)' {belief}")
    assert described_noise(policy.dynamics) == formulas
    assert described_noise(scenario.dynamics) == {"z": "exp(sigma*normal)"}


def test_a_replay_draws_no_noise(tmp_path):
    (table := tmp_path / "ill.csv").write_text(TABLE)
    with pytest.warns(PopctrlWarning, match="noise.beta is not drawn in a replay"):
        scenario, _, recorded = composed(f"disturbance=observed data.path={table} horizon=null noise.beta=uniform")
    close(simulate(scenario, recorded).states[0, :, 1], [0.1, 0.14, 0.18], 1e-12)


def test_the_cage_draws_a_binomial_generation():
    scenario, policy = composed("experiment=cage policy=constant policy.control=[0.15] horizon=2 replicates=4000")
    p = 0.15 / 1.15
    exact = stats.binom(100, 0.75 * p / (1 - 0.25 * p - 0.9 * p * (1 - p)))
    counts = (100 * simulate(scenario, policy).states[:, 1, 0]).round().numpy()
    assert max(abs((counts <= k).mean() - exact.cdf(k)) for k in range(101)) < 1.63 / 4000**0.5  # Kolmogorov, at 1%


def test_an_environment_draws_anew_for_each_seed():
    pytest.importorskip("gymnasium")
    scenario, _ = composed("experiment=reed policy=constant policy.control=[0] replicates=1 horizon=3")
    env = popctrl.make_env(scenario)
    for seed in (1, 2):
        env.reset(seed=seed)
        env.step(np.zeros(1))
        reward, z = env.step(np.ones(1))[1], (0.3 * scenario.redrawn(seed, 1).noise[0, 0, 0]).exp()
        assert reward == pytest.approx(0.95 * float(z))


def test_a_policy_that_predicts_with_an_untypical_value_is_told():
    scenario = sir_scenario({"beta": "0.1 * uniform"})
    with pytest.warns(PopctrlWarning, match=r"own value of beta, 0.5, but noise.beta has the mean 0.05"):
        simulate(scenario, popctrl.GPCSimplex(scenario.dynamics, 12))


def test_a_cost_that_holds_the_model_finds_its_own_values():
    class Reading(popctrl.Cost):
        def __init__(self, model):
            super().__init__()
            self.model = model

        def forward(self, x, u):
            return self.model.beta + 0 * x[..., 0]

    model = with_noise(SIR(), BETA)
    with pytest.warns(PopctrlWarning, match="Reading holds the model"):
        scenario = Scenario(model, Reading(model), 30, replicates=2)
    for observers in ([], [lambda so_far: None]):
        assert (online_loop(scenario, half(scenario), observers).costs == 0.5).all()


def test_a_check_tries_the_values_that_may_be_drawn():
    popctrl.check_dynamics(with_noise(SIR(), BETA | {"theta": "theta * uniform"}))
    with pytest.raises(PopctrlError, match=r"noise: noise.beta may be -"):
        popctrl.check_dynamics(with_noise(SIR(), {"beta": "beta + 0.2 * normal"}))
    rooted = popctrl.Equations({"x": 1}, {"u": [0, 1]}, on_simplex=False, parameters={"z": 1}, next={"x": "x * z^0.5"})
    with pytest.raises(PopctrlError, match=r"noise: at x = .* under z = -"):
        popctrl.check_dynamics(with_noise(rooted, {"z": "z + normal"}))


def test_a_fit_says_that_it_ignores_noise_and_its_model_keeps_it(cli):
    Path("ill.csv").write_text(TABLE)
    said = cli("fit data.path=ill.csv fit.parameters=[beta] figures=false hydra.run.dir=fitted noise.beta=beta*uniform")
    assert "noise.beta is not used by a fit" in said.out + said.err
    assert "noise: {beta: beta*uniform}" in Path("fitted/dynamics/presets/fitted_context.yaml").read_text()


def test_a_stored_run_opens_and_its_draws_can_be_made_again():
    stored = popctrl.load_run(ROOT / "tests" / "format_1_noise" / "run")
    scenario, policy = composed("experiment=reed policy=constant policy.control=[0.3] horizon=4 replicates=2")
    assert stored.results.noisy_parameters == ["z"]
    close(simulate(scenario, policy).states, stored.trajectories["constant"].states, 1e-12)


def test_the_report_says_that_comparators_know_the_draws(cli):
    said = cli("experiment=reed policy=idle horizon=4 replicates=2 figures=false hydra.run.dir=run")
    assert "draws of z in advance" in said.out and summary("run")["noisy_parameters"] == ["z"]


def test_a_formula_that_no_draw_changes_gets_a_warning():
    def built(chance):
        model = with_noise(SIR(), {"beta": f"where(uniform < {chance}, 0.5 * beta, beta)"})
        return Scenario(model, InfectionCost(model), 3)

    with pytest.warns(PopctrlWarning, match="noise.beta gives the same under every draw"):
        built(12.5)
    with warnings.catch_warnings(action="error"):
        built(1e-6)


def test_a_value_that_the_noise_replaces_gets_a_warning():
    words = ["experiment=reed", "policy=idle", "dynamics.parameters.z=0.8"]
    with pytest.warns(PopctrlWarning, match="noise.z sets z at every step without reading its own value"):
        popctrl.compose([*words, "noise.z=exp(0.1*normal)"])
    with warnings.catch_warnings(action="error"):
        popctrl.compose(words)
