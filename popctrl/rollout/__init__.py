"""The one differentiable rollout."""
