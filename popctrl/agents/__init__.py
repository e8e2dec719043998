"""Reinforcement learning: a scenario as a Gymnasium environment, and a trained agent as a policy.

`factory.make_env` returns one of the `environments`, which step an episode by `decisions`. `agent` plays a trained
model in a run, after `wrapper_checks` has made sure that no wrapper changed its training. Both sides share one
`interface` of observations and actions, so that they cannot differ.
"""
