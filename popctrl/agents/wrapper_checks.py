"""Reads from a trained model whether a wrapper changed its observations or actions during the training.

A model that is played without that wrapper gives plausible, wrong controls. The attributes that are read here are those
of Stable-Baselines3, and a model need have none of them.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popctrl.agents.interface import SHARE_DONE, Interface
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.dynamics.base import Dynamics

_SLACK = 1e-6  # spaces and observations may have been cast to float32
_AS_A_FUNCTION = "give a function that calls the model and does the same as the wrapper."
_WITH_ITS_NORMALIZER = "load the model with it, as in PPO.load(file, env=VecNormalize.load(file, envs))."


def normalizer_of(model: Any) -> Any:
    """Return the `VecNormalize` that scales the model's observations, or None."""
    normalizer = _vec_normalize(model)
    return normalizer if getattr(normalizer, "norm_obs", False) else None


def require_same_interface(model: Any, interface: Interface, dynamics: Dynamics) -> None:
    """Refuse a model whose observations or actions were not those of `interface`."""
    _require_same_observation_space(getattr(model, "observation_space", None), interface)
    _require_same_action_space(getattr(model, "action_space", None), interface, dynamics)
    if normalizer_of(model) is None:
        _require_unscaled_observations(model, interface)


def _vec_normalize(model: Any) -> Any:
    return model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None


def _has_bounds(space: Any, low: ArrayLike, high: ArrayLike) -> bool:
    theirs, ours = np.array([space.low, space.high]), np.array([low, high])
    return theirs.shape == ours.shape and np.allclose(theirs, ours, _SLACK, _SLACK)


def _range(low: Any, high: Any) -> str:
    first, last = (", ".join(f"{end:g}" for end in np.ravel(ends)[:8]) for ends in (low, high))
    return f"from [{first}] to [{last}]"


def _require_same_observation_space(space: Any, interface: Interface) -> None:
    shape, low, high = getattr(space, "shape", None), interface.low.tolist(), interface.high.tolist()
    if shape not in (None, (len(low),)):
        raise SettingError(
            "model",
            f"was trained on observations of the shape {shape}, and would be shown {len(low)} numbers. Give the "
            f"limits and the observation of its training. If a wrapper changed what it saw, {_AS_A_FUNCTION}",
        )
    if hasattr(space, "low") and not _has_bounds(space, low, high):
        raise SettingError(
            "model",
            f"was trained on observations {_range(space.low, space.high)}, and would be shown ones "
            f"{_range(low, high)}. If a wrapper such as NormalizeObservation changed them, {_AS_A_FUNCTION}",
        )


def _require_same_action_space(space: Any, interface: Interface, dynamics: Dynamics) -> None:
    low, high = (ends.tolist() for ends in (interface.limits.control_set.lower, interface.limits.control_set.upper))
    if not hasattr(space, "low") or _has_bounds(space, low, high):
        return
    differs = f"was trained on actions {_range(space.low, space.high)}, and the controls go {_range(low, high)}."
    if not _has_bounds(space, dynamics.control_set.lower.tolist(), dynamics.control_set.upper.tolist()):
        raise SettingError(
            "model",
            f"{differs} Give the limits of its training. If a wrapper such as RescaleAction changed them, "
            f"{_AS_A_FUNCTION}",
        )
    warn(f"the agent's model {differs} Its actions are projected onto these limits, and not rescaled.")


def _require_unscaled_observations(model: Any, interface: Interface) -> None:
    """Judge by the last observation of the training, which a saved model keeps though it loses its `VecNormalize`."""
    last, low, high = np.asarray(getattr(model, "_last_obs", None)), interface.low.cpu(), interface.high.cpu()
    is_kept = last.shape[-1:] == low.shape
    if is_kept and not np.allclose(last, last.clip(low.numpy(), high.numpy()), _SLACK, _SLACK):
        raise SettingError(
            "model",
            f"was trained on scaled observations. If VecNormalize scaled them, {_WITH_ITS_NORMALIZER} "
            f"Otherwise {_AS_A_FUNCTION}",
        )
    if getattr(model, "_last_original_obs", None) is None or _vec_normalize(model) is not None:
        return
    # It had a VecNormalize, perhaps for the rewards alone. If so, it was shown a whole number of steps as done.
    place = [entry.name for entry in interface.entries].index(SHARE_DONE)
    steps = last[..., place] * interface.horizon if is_kept else np.nan
    if not np.allclose(steps, np.round(steps), _SLACK, _SLACK):
        warn(f"the agent was trained under VecNormalize. If that scaled its observations, {_WITH_ITS_NORMALIZER}")
