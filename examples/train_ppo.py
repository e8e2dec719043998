"""Trains PPO on the default epidemic, and sets it beside popctrl's policies. It needs the extra `sb3`."""

import argparse
import time

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import popctrl

ENVIRONMENTS = 16


class Batch(VecEnv):
    """popctrl's vector environment, behind the interface that Stable-Baselines3 has for its own.

    PPO also takes `popctrl.make_env(scenario)` as it is, which trains more slowly.
    """

    def __init__(self, scenario: popctrl.Scenario, size: int) -> None:
        self.env = popctrl.make_env(scenario, num_envs=size)
        super().__init__(size, self.env.single_observation_space, self.env.single_action_space)

    def reset(self):
        return self.env.reset(seed=self._seeds[0])[0]

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        observations, rewards, over, _, _ = self.env.step(self.actions)
        return self.env.reset()[0] if over.all() else observations, rewards, over, [{} for _ in over]

    def get_attr(self, attr_name, indices=None):
        return [getattr(self.env, attr_name)] * self.num_envs

    def env_is_wrapped(self, wrapper_class, indices=None):
        return [False] * self.num_envs

    def close(self):
        self.env.close()

    set_attr = env_method = None  # PPO calls neither


def trained(scenario: popctrl.Scenario, steps: int, seed: int) -> PPO:
    """PPO's defaults, but with no discount, as a total cost has none, and with one episode as a rollout and a batch."""
    # Only the rewards are scaled, as the observations are shares already.
    envs = VecNormalize(Batch(scenario, ENVIRONMENTS), norm_obs=False, gamma=1.0)
    length = scenario.horizon
    return PPO("MlpPolicy", envs, gamma=1.0, n_steps=length, batch_size=length, seed=1000 + seed).learn(steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000, help="of each training")
    parser.add_argument("--seeds", type=int, default=3, help="the number of trainings")
    options = parser.parse_args()
    torch.set_num_threads(1)

    ours = popctrl.compose(["baselines=[planner,mpc,full_prevention,no_prevention]"])
    scenario, agents = ours.scenario, {}
    for seed in range(options.seeds):
        began = time.perf_counter()
        model = trained(scenario, options.steps, seed)
        print(f"Seed {seed}: {model.num_timesteps:,} steps in {time.perf_counter() - began:.0f} s", flush=True)
        agents[f"ppo_{seed}"] = popctrl.Agent.for_scenario(scenario, model)

    members = [popctrl.Agent.for_scenario(scenario, model), popctrl.Planner(scenario.dynamics, scenario.horizon)]
    guarded = {f"ppo_{seed}_guarded": popctrl.Guarded(scenario.dynamics, scenario.horizon, members)}
    run = popctrl.Experiment(scenario, agents | guarded | ours.policies, ["open_loop"]).run()
    print(run.to_frame("totals").to_string(index=False))
    print(f"Report: {run.folder / 'report.html'}")


if __name__ == "__main__":
    main()
