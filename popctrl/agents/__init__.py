"""Reinforcement learning: a scenario as a Gymnasium environment, and a trained agent as a policy."""
