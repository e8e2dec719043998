"""Gymnasium environments, and trained agents as policies."""

import copy
import pickle
import sys
import warnings
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from support import close

import popctrl
from popctrl import Agent, PopctrlError, make_env, simulate

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
REPORTED = "population=5000 observation=reports observation.new=[I] observation.reporting=0.5 observation.delay=2"
WORLDS = {
    "default": "",
    "shocks and random costs": "experiment=rps_random_cost disturbance=uniform seed=3",
    "reports": f"{REPORTED} disturbance=bernoulli limits.hold=5 observation.dispersion=0.1",
    "dials, a season and endings": "experiment=season cost.terminal=9*I cost.peak=I cost.discount=0.9",
    "counts": "experiment=vaccination",
    "unbounded": "experiment=lds",
}
LIMITED = "limits.hold=2 limits.budget=3 limits.change.prevention=0.3 limits.upper.prevention=0.8 disturbance=uniform"


def scenario_of(line):
    return popctrl.compose(["horizon=12", "policy=mpc", "baselines=[]", "comparators=[]", *line.split()]).scenario


def play(env, decide, seed=None):
    """The observations, rewards and infos of one episode."""
    observation, _ = env.reset(seed=seed)
    seen, rewards, infos, over = [observation], [], [], False
    while not np.any(over):
        observation, reward, over, truncated, info = env.step(decide(observation))
        assert observation in env.observation_space and not np.any(truncated)
        seen.append(observation), rewards.append(reward), infos.append(info)
    return np.array(seen), np.array(rewards), infos


def wavering(size, controls):
    """A rule that depends on every number that it sees, and often leaves the control set."""
    weights = np.random.default_rng(0).normal(size=(size, controls))
    return lambda observations: np.sin(30 * observations @ weights) + 0.4


def rule_for(env):
    return wavering(len(env.observation_names), env.action_space.shape[-1])


@pytest.mark.parametrize("world", WORLDS)
def test_the_checker_passes_and_a_constant_action_returns_minus_the_total_cost(world):
    scenario = scenario_of(WORLDS[world])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        check_env(make_env(scenario), skip_render_check=True)
    assert not said or not scenario.dynamics.on_simplex  # it would rather have finite bounds
    control = scenario.dynamics.control_set.sample([], np.random.default_rng(1))
    _, rewards, _ = play(make_env(scenario), lambda _: control.numpy())
    close(
        -rewards.sum(), simulate(scenario, popctrl.ConstantPolicy(scenario.dynamics, control)).total_cost, 1e-12, 1e-12
    )
    assert len(rewards) == -(-12 // scenario.limits.hold)


@pytest.mark.parametrize("line", [LIMITED, WORLDS["reports"], WORLDS["dials, a season and endings"]])
def test_an_agent_repeats_as_a_policy_what_it_did_in_the_vector_environment(line):
    scenario = scenario_of(f"{line} replicates=3")
    env = make_env(scenario, num_envs=3)
    seen, rewards, infos = play(env, rule := rule_for(env))
    run = simulate(scenario, Agent.for_scenario(scenario, rule))
    close(run.costs.sum(1), -rewards.sum(0), 1e-12)
    close(run.controls[:, :: scenario.limits.hold], np.stack([info["control"] for info in infos], 1), 0)
    assert not scenario.limits.violations(run.states, run.controls)
    close(play(make_env(scenario), rule)[0], seen[:, 0], 1e-9)


def test_what_is_seen():
    scenario = scenario_of(LIMITED)
    env = make_env(scenario)
    seen, _, infos = play(env, lambda _: [5, -5])
    assert env.observation_names == [
        *"SIR", "share of the run done", "last prevention", "last contact", "share of the budget spent"
    ]  # fmt: skip
    close(env.action_space.high, [0.8, 1], 0)
    close(seen[0], [*scenario.initial_state[0], 0, 0, 1, 0], 0)
    close(seen[1, 3:], [2 / 12, *infos[0]["control"], 2 * infos[0]["control"][0] / 3], 1e-15)
    close(seen[-1, [3, 6]], [1, 1], 1e-9)


def test_under_reports_only_they_are_seen():
    line = "observation=reports observation.levels=[I] observation.reporting=0.5 observation.delay=3"
    seen, _, _ = play(make_env(scenario := scenario_of(line)), lambda _: [0, 1])
    infected = simulate(scenario_of(""), popctrl.ConstantPolicy(scenario.dynamics, "idle")).states[0, :, 1]
    assert not seen[:4, :8].any()
    close(seen[-1, :8], 0.5 * infected[2:10].flip(0), 1e-15)
    assert seen.shape[1] == 8 + 1 + 2


def test_an_action_is_projected():
    env = make_env(scenario_of(""))
    env.reset()
    for action, control in [([1, 0.5], [0.75, 0.25]), ([0, 0], [0.5, 0.5]), ([-3, 9], [0, 1]), ([1e300, 0], [1, 0])]:
        applied = env.step(action)[4]["control"]
        assert abs(applied.sum() - 1) < 1e-12
        close(applied, control, 1e-15)


def test_a_seed_gives_the_draws_of_the_scenario_with_that_seed_and_later_episodes_differ():
    line = "disturbance=uniform population=1000"
    env, action = make_env(scenario_of(line)), lambda _: [0.2, 0.8]
    other = scenario_of(f"{line} seed=7")
    returns = [play(env, action, seed)[1].sum() for seed in (7, None, None, 7, None)]
    close(-returns[0], simulate(other, popctrl.ConstantPolicy(other.dynamics, [0.2, 0.8])).total_cost, 1e-12)
    assert len(set(returns[:3])) == 3 and returns[3:] == returns[:2]


def test_the_vector_environment_begins_anew_and_takes_wrappers():
    env = gymnasium.wrappers.vector.RecordEpisodeStatistics(make_env(scenario_of("disturbance=uniform"), num_envs=4))
    seen, rewards, infos = play(env, lambda _: env.action_space.sample())
    close(infos[-1]["episode"]["r"], rewards.sum(0), 1e-12)
    observation, reward, terminated, _, _ = env.step(env.action_space.sample())
    assert (observation == seen[0]).all() and not reward.any() and not terminated.any()
    assert len(set(env.step(np.ones((4, 2)))[0][:, 1])) == 4


def test_an_environment_can_be_copied_in_the_middle():
    env = make_env(scenario_of(WORLDS["reports"]))
    env.reset()
    env.step([0, 1])
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    assert len({tuple(each.step([1, 0])[0]) for each in copies}) == 1


def test_the_excess_is_what_passes_the_limits_on_states():
    scenario = scenario_of("limits.ceiling.I=0.2 limits.final.S=[0.9,null] limits.hold=5")
    with pytest.warns(popctrl.PopctrlWarning, match="knows nothing of limits.ceiling.I, limits.final.S"):
        env = make_env(scenario)
    seen, _, infos = play(env, lambda _: [0, 1])
    infected = simulate(scenario, popctrl.ConstantPolicy(scenario.dynamics, "idle")).states[0, :, 1]
    assert infected.max() > 0.2
    close(sum(info["excess"] for info in infos), (infected - 0.2).clamp(min=0).sum() + 0.9 - seen[-1, 0], 1e-12)


def test_an_agent_resumes():
    scenario = scenario_of(f"{LIMITED} {REPORTED}")
    rule, saved = rule_for(make_env(scenario)), {}
    agent = Agent.for_scenario(scenario, rule)
    whole = simulate(scenario, agent, [lambda so_far: saved.update({so_far.steps: copy.deepcopy(agent.state_dict())})])
    fresh = Agent.for_scenario(scenario, rule)
    fresh.load_state_dict(saved[5])
    close(simulate(scenario, fresh, resume=whole[:5]).controls, whole.controls, 0)


@pytest.mark.parametrize("line", [LIMITED, REPORTED])
def test_a_guard_plays_an_agent_as_it_plays_alone(line):
    scenario = scenario_of(line)
    model, rule = scenario.dynamics, rule_for(make_env(scenario))
    guard = popctrl.Guarded(model, 12, [Agent.for_scenario(scenario, rule), Agent.for_scenario(scenario, rule)])
    if scenario.observation_model is not None:
        guard = popctrl.Estimated(guard, popctrl.KalmanFilter(model, scenario.watch.reports, 5000))
    close(simulate(scenario, guard).controls, simulate(scenario, Agent.for_scenario(scenario, rule)).controls, 1e-9)


class Trained:
    """Has what popctrl reads of a model of Stable-Baselines3."""

    __module__ = "gymnasium"  # an installed package, whose objects are not looked into
    observation_space = SimpleNamespace(shape=(4,))

    def __init__(self):
        self.policy = torch.nn.Linear(4, 2)

    def predict(self, observations, deterministic):
        assert deterministic
        return self.policy(torch.from_numpy(observations).float()).numpy(), None


def test_a_trained_model_gets_a_run_folder_which_another_training_cannot_take(tmp_path):
    scenario = scenario_of("replicates=2")

    def run(model):
        agent = Agent.for_scenario(scenario, model)
        return popctrl.Experiment(scenario, {"agent": agent}, ["constant"], figures=False).run(tmp_path)

    assert run(model := Trained()).summary["policies"]["agent"]["regret"]["constant"] != 0
    assert run(model).folder == tmp_path and model.policy.weight.dtype == torch.float32
    with pytest.raises(PopctrlError, match="another config"):
        run(Trained())


def test_unseeded_environments_side_by_side_differ_after_their_first_episode():
    scenario = scenario_of("disturbance=uniform")
    envs = gymnasium.vector.SyncVectorEnv([lambda: make_env(scenario)] * 3)
    first, second = (play(envs, lambda _: np.tile([0.2, 0.8], (3, 1)))[1].sum(0) for _ in range(2))
    close(-first, [simulate(scenario, popctrl.ConstantPolicy(scenario.dynamics, [0.2, 0.8])).total_cost] * 3, 1e-12)
    assert len({*second, first[0]}) == 4


class TrainedIn:
    """Has the spaces of an environment, and what Stable-Baselines3 keeps of its last training step."""

    def __init__(self, env, last=None, normalizer=None, was_normalized=False):
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._last_obs = None if last is None else np.array([last])
        self._last_original_obs = np.zeros((1, 4)) if was_normalized else None
        self.get_vec_normalize_env = lambda: normalizer

    def predict(self, observations, deterministic):
        return wavering(4, 2)(observations), None


@pytest.mark.filterwarnings("ignore:.*precision lowered")
@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: gymnasium.wrappers.RescaleAction(env, -1, 1), r"actions from \[-1, -1\] to \[1, 1\]"),
        (gymnasium.wrappers.ClipAction, "actions from"),
        (gymnasium.wrappers.NormalizeObservation, "observations from"),
        (lambda env: gymnasium.wrappers.RescaleObservation(env, -1.0, 1.0), "observations from"),
        (lambda env: make_env(scenario_of("limits.upper.prevention=0.5")), "limits"),
    ],
)
def test_a_model_that_was_trained_on_another_scale_is_refused(wrap, message):
    scenario = scenario_of("")
    with pytest.raises(PopctrlError, match=message):
        Agent.for_scenario(scenario, TrainedIn(wrap(make_env(scenario))))


def test_a_models_own_normalizer_is_applied_and_a_lost_one_is_missed():
    scenario = scenario_of("")
    env, normalized = make_env(scenario), [1.2, -0.7, 0.1, -1.6]
    normalizer = SimpleNamespace(norm_obs=True, normalize_obs=lambda seen: 3 * seen - 1)
    agent = Agent.for_scenario(scenario, TrainedIn(env, normalized, normalizer, True))
    rewards = play(env, lambda seen: wavering(4, 2)(3 * seen - 1))[1]
    close(simulate(scenario, agent).total_cost, -rewards.sum(), 1e-12)
    with pytest.raises(PopctrlError, match="VecNormalize.load"):
        Agent.for_scenario(scenario, TrainedIn(env, normalized, None, True))
    for last in (None, [0.3, 0.2, 0.9, 0.4]):
        with pytest.warns(popctrl.PopctrlWarning, match="VecNormalize"):
            Agent.for_scenario(scenario, TrainedIn(env, last, None, True))
    with warnings.catch_warnings(action="error"):  # only the rewards were scaled
        Agent.for_scenario(scenario, TrainedIn(env, [0.3, 0.2, 0.5, 5 / 12], None, True))


@pytest.mark.slow
def test_stable_baselines_models_play_as_they_did_in_training(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def trained(env):
        return sb3.PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32)

    scenario = scenario_of("")
    with pytest.raises(PopctrlError, match="RescaleAction"):
        Agent.for_scenario(scenario, trained(gymnasium.wrappers.RescaleAction(make_env(scenario), -1, 1)))
    for norm_obs in (True, False):
        model = trained(envs := VecNormalize(DummyVecEnv([lambda: make_env(scenario)]), norm_obs=norm_obs))
        envs.training, seen, controls = False, envs.reset(), []
        for _ in range(12):
            seen, _, _, (info,) = envs.step(model.predict(seen, deterministic=True)[0])
            controls.append(info["control"])
        model.save(tmp_path / "ppo")
        loaded = sb3.PPO.load(tmp_path / "ppo")
        if norm_obs:
            with pytest.raises(PopctrlError, match="VecNormalize.load"):
                Agent.for_scenario(scenario, loaded)
            loaded = sb3.PPO.load(tmp_path / "ppo", env=envs)
        for each in (model, loaded):
            with warnings.catch_warnings(action="error", category=popctrl.PopctrlWarning):
                agent = Agent.for_scenario(scenario, each)
            close(simulate(scenario, agent).controls[0], np.array(controls), 1e-6)


def test_mistakes(monkeypatch):
    scenario, reported = scenario_of(""), scenario_of(REPORTED)
    begun, over, batch = make_env(scenario), make_env(scenario), make_env(scenario, 2)
    begun.reset(), batch.reset(), play(over, lambda _: [1, 0])
    reader = Agent.for_scenario(reported, lambda rows: rows[:, :2])
    for message, mistake in {
        "Call reset.. before": lambda: make_env(scenario).step([1, 0]),
        "episode is over": lambda: over.step([1, 0]),
        r"shape \(3,\); expected \(2,\)": lambda: begun.step([1, 0, 0]),
        "NaN": lambda: begun.step([np.nan, 0]),
        r"shape \(2,\); expected \(2, 2\)": lambda: batch.step([1, 0]),
        "all are reset or none": lambda: batch.reset(options={"reset_mask": np.array([True, False])}),
        "give one integer": lambda: batch.reset(seed=[1, 2]),
        "num_envs": lambda: make_env(scenario, 0),
        "got a Experiment; give a Scenario": lambda: make_env(popctrl.compose()),
        r"model.action: has the shape \(2,\)": lambda: simulate(
            scenario, Agent.for_scenario(scenario, lambda _: [1, 0])
        ),
        "shape .4,., and would be shown 11": lambda: Agent.for_scenario(reported, Trained()),
        "got a torch module": lambda: Agent.for_scenario(scenario, torch.nn.Linear(4, 2)),
        "method predict": lambda: Agent.for_scenario(scenario, "ppo.zip"),
        "this run has none": lambda: simulate(scenario, reader),
    }.items():
        with pytest.raises(PopctrlError, match=message):
            mistake()
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(PopctrlError, match="extra `gym`"):
        make_env(scenario)
