"""The uncertain effect of each control: its prior, its posterior after the records, and the notes on those."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

from jaxtyping import Float
from torch import Tensor

from popctrl.core.errors import listed
from popctrl.core.notes import note, warn
from popctrl.estimators.base import Estimate, quantiles
from popctrl.estimators.effects import control_of
from popctrl.estimators.priors import Priors

_NARROWED = 0.75  # a band counts as narrowed if it has less than this share of the prior's width, in the logarithm
_MOVED = 0.15  # and as moved if one of its ends lies this share of that width from the prior's
_LEVELLED_OFF = 0.9  # a note is due if a strength gives less than this share of what it stands for
_GRADUAL = 0.2  # a control changes gradually if no single step covers this share of its range in the record
_MOST_NAMED = 4


@dataclass(frozen=True)
class EffectBands:
    """An uncertain factor on what some `controls` do: its quantiles before the record, and after it."""

    controls: list[str]
    prior: list[float]
    posterior: list[float]
    narrowed: bool


def doubted_effects(priors: Priors, today: Estimate, levels: Sequence[float]) -> dict[str, EffectBands]:
    """Return the quantiles at these levels of each factor that acts only through controls, by the factor's name."""
    found = {}
    for key, controls in priors.effects.items():
        if sd := priors.parameters[key]:
            before = [math.exp(sd * NormalDist().inv_cdf(level)) for level in levels]
            after = quantiles(today.factors[key][0], levels, 0).tolist()
            is_narrowed = _width(after) < _NARROWED * _width(before)
            found[key] = EffectBands(list(controls), before, after, is_narrowed)
    return found


def _width(bands: Sequence[float]) -> float:
    return math.log(bands[-1] / bands[0])


def _percent(bands: Sequence[float], rounded_to: int) -> str:
    return " and ".join(f"{rounded_to * round(100 * end / rounded_to)}%" for end in (bands[0], bands[-1]))


def _verdict(effect: EffectBands) -> str:
    """Return what follows the subject in a sentence on the effect. Effects that share it share a sentence."""
    assumed, found = (_percent(bands, 5 if _width(bands) > 0.5 else 1) for bands in (effect.prior, effect.posterior))
    if effect.narrowed:
        return f"is estimated at between {found} of what the model says (before the data, between {assumed})"
    shift = max(abs(math.log(effect.posterior[end] / effect.prior[end])) for end in (0, -1))
    if shift > _MOVED * _width(effect.prior):
        moved = f"the data have moved that range (before them, between {assumed}), but hardly narrowed it"
        return f"is between {found} of what the model says: {moved}"
    return f"is taken to be between {assumed} of what the model says, and the data do not narrow that"


def effect_sentences(effects: Mapping[str, EffectBands]) -> list[str]:
    """Return plain sentences that give the 95% band of each doubted effect, and say whether the record narrowed it."""
    alike: dict[str, list[str]] = {}
    sentences = []
    for key, effect in effects.items():
        if (name := control_of(key)) is not None:
            alike.setdefault(_verdict(effect), []).append(name)
        else:
            controls = listed(effect.controls, _MOST_NAMED)
            sentences.append(f"The parameter {key}, which acts with {controls}, {_verdict(effect)}.")
    return [f"The effect of {listed(names, _MOST_NAMED)} {verdict}." for verdict, names in alike.items()] + sentences


def warn_of_gradual_controls(priors: Priors, names: Sequence[str], controls: Float[Tensor, "steps m"]) -> None:
    """Warn of each doubted effect whose controls changed only gradually, which a drifting parameter can mimic."""
    if not (drifting := [name for name in priors.drifting if name not in priors.effects]) or len(controls) < 2:
        return
    spans, jumps = controls.amax(0) - controls.amin(0), controls.diff(dim=0).abs().amax(0)
    for key, acting in priors.effects.items():
        varied = [names.index(name) for name in acting if spans[names.index(name)] > 0]
        if priors.parameters[key] and varied and (jumps < _GRADUAL * spans)[varied].all():
            warn(
                f"{listed(acting, _MOST_NAMED)} changed only gradually in the record, which looks like a drift of "
                f"{listed(drifting, _MOST_NAMED)}. So the band of its effect may be too narrow, and the chances "
                "too sure."
            )


def note_levelling_off(effects: Mapping[str, EffectBands], today: Estimate, controls: Float[Tensor, "steps m"]) -> None:
    """Note each strength whose upper end does clearly less than it stands for, under some of these controls."""
    if (strengths := today.strengths) is None:
        return
    given, ones = strengths.map.amounts(controls), dict.fromkeys(strengths.places, controls.new_ones(()))
    for key in [key for key in strengths.places if key in effects]:
        high, places = effects[key].posterior[-1], list(strengths.places[key])
        acting = strengths.acting(controls, ones | {key: controls.new_tensor(high)})
        ratios = ((given + acting - controls)[:, places] / given[:, places]).nan_to_num(high, high, high)
        if (least := float(ratios.where(given[:, places] != 0, high).min())) < _LEVELLED_OFF * high:
            note(
                f"Where {control_of(key)} is highest, a strength of {high:.0%} has {max(least, 1):.0%} of the model's "
                "effect. A strength above 100% levels off, as no control acts beyond what the model allows."
            )
