"""The keys of a config, as dataclasses. This module does not import torch.

Only the names of keys are checked here. A value is checked by the constructor that receives it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.experiments.options import Options
from popctrl.storage.configs import Document, map_sections

Spec = dict[str, Any]  # a `_target_` and its settings, whose keys only that class knows


@dataclass(frozen=True)
class HindsightSettings:
    starts: int = 3
    memory: int = 5
    tau: float | None = None


@dataclass(frozen=True)
class LimitSettings:
    lower: Mapping[str, float] | None = None
    upper: Mapping[str, float] | None = None
    budget: float | None = None
    effort: Mapping[str, float] | None = None
    ceiling: Mapping[str, float] | None = None
    hold: int = 1
    change: Mapping[str, float] | None = None
    final: Mapping[str, list[float | None]] | None = None
    margin: float = 0.01
    risk: float | None = None
    levels: Mapping[str, list[float]] | None = None
    one_of: bool = False
    dwell: int = 1
    floor: Mapping[str, float] | None = None


@dataclass(frozen=True)
class DataSettings:
    path: str | None = None
    columns: Mapping[str, str | list[str]] | None = None
    population: float | str | Mapping[str, Any] | None = None
    controls: Mapping[str, str] | str | None = None
    time: str | list[str] | None = None
    start: str | float | None = None
    end: str | float | None = None
    day_first: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    growing: bool = False
    new: Mapping[str, str | list[str]] | None = None
    cumulative: Mapping[str, str | list[str]] | None = None
    where: Mapping[str, Any] | None = None
    pivot: Mapping[str, str] | None = None
    weeks: str | None = None
    until: str | None = None
    period: str | None = None
    step: str | float | None = None
    unit: str | None = None
    missing: list[str] | None = None
    join: list[Mapping[str, Any]] | Mapping[str, Any] | None = None
    sum_over: str | list[str] | None = None
    absent: str | None = None
    time_zone: str | None = None
    gamma: float | str | None = None
    as_of: str | None = None
    known_on: str | float | None = None
    triangle: bool | str = False
    line_list: bool = False


@dataclass(frozen=True)
class FitSettings:
    parameters: list[str] | None = None
    likelihood: str | None = None
    initial_state: bool = False
    bounds: Mapping[str, list[float]] | None = None
    method: str = "trajectory"
    shock_mean: list[float] | dict[str, float] | str | None = None


@dataclass(frozen=True)
class BacktestSettings:
    period: int | None = None
    first: int = 10
    ahead: int | list[int] = 2


OF_VERBS = {"fit": FitSettings, "backtest": BacktestSettings}  # the sections that only the verb of their name has
SECTIONS = {"hindsight": HindsightSettings, "limits": LimitSettings, "data": DataSettings, **OF_VERBS}
# What `resolve` or a fitted model adds to the config, so that a stored one needs no config folder.
LOOKED_UP = ("policy_name", "baseline_configs", "comparator_configs", "fitted_step", "fitted_start", "starts_as_fitted")


@dataclass(frozen=True)
class Settings:
    """A whole config. A key that is added after a release needs a default, which older configs are read with."""

    dynamics: Spec
    cost: Spec
    disturbance: Spec
    policy: Spec
    optimizer: Spec
    horizon: int | None
    seed: int
    replicates: int
    initial_state: list[float] | dict[str, float] | None
    baselines: list[str] | None
    comparators: list[str | Spec]
    model: Spec | None
    hindsight: HindsightSettings
    limits: LimitSettings
    data: DataSettings
    options: Options
    policy_name: str
    baseline_configs: dict[str, Spec]
    comparator_configs: dict[str, Spec] = field(default_factory=dict)
    fit: FitSettings = FitSettings()
    backtest: BacktestSettings = BacktestSettings()
    inputs: Mapping[str, Any] | None = None
    hidden_inputs: Mapping[str, Any] | None = None
    noise: Mapping[str, Any] | None = None
    feedback: str = "full"
    observables: Mapping[str, str] | None = None
    observation: Spec | None = None
    population: int | None = None
    estimator: Spec | None = None  # None is the default one, as it comes
    alternatives: Mapping[str, Any] | None = None
    forecasts: Mapping[str, Any] | None = None
    fitted_step: str | None = None
    fitted_start: list[float] | None = None
    starts_as_fitted: bool = False

    def __post_init__(self) -> None:
        validate.integer("seed", self.seed, 0)
        if self.horizon is not None:
            validate.integer("horizon", self.horizon, 1, validate.MAX_HORIZON)

    @classmethod
    def of(cls, document: Document) -> "Settings":
        """Return the settings in a resolved config. An unknown or missing key is an error."""
        require_keys(document, [*KEYS, *LOOKED_UP, *OF_VERBS], [*NEEDED, "policy_name", "baseline_configs"])
        values = document | {key: section(key, document[key]) for key in SECTIONS if key in document}
        options = Options(**{key: values.pop(key) for key in _names(Options)})
        return cls(**values, options=options)


def _names(cls: type) -> list[str]:
    return [entry.name for entry in fields(cls)]


# The keys at the top of every config.
KEYS = (*(key for key in _names(Settings) if key not in ("options", *OF_VERBS, *LOOKED_UP)), *_names(Options))
# The keys that the first release did not have, by section. A stored config has them only where they are set.
_ADDED: dict[str | None, Sequence[str]] = {
    None: [
        "inputs",
        "hidden_inputs",
        "noise",
        "feedback",
        "observables",
        "observation",
        "population",
        "estimator",
        "alternatives",
        "forecasts",
    ],
    "limits": ["hold", "change", "final", "margin", "risk", "levels", "one_of", "dwell", "floor"],
    "data": [
        *("new", "cumulative", "where", "pivot", "weeks", "until", "period", "step", "unit", "missing", "join"),
        *("sum_over", "absent", "time_zone", "gamma", "as_of", "known_on", "triangle", "line_list"),
    ],
    "fit": ["method", "shock_mean"],
}
# The same for the settings of components, with their defaults, by class.
_ADDED_TO_COMPONENTS = {
    "popctrl.Equations": (("non_negative", None), ("check_step", True), ("next", None)),
    "popctrl.FormulaCost": (("until", None),),
    "popctrl.Reports": (("gamma", False), *((key, None) for key in ("completeness", "revision", "scale"))),
}
NEEDED = tuple(key for key in KEYS if key not in _ADDED[None])


def without_added_defaults(document: Document) -> Document:
    """Return the config without the keys of later releases that have their default values.

    A config that uses nothing new thus keeps its fingerprint, by which a sweep finds its finished jobs.
    """

    def kept(values: Document, section: str | None) -> Document:
        owner = Settings if section is None else SECTIONS[section]
        return {key: v for key, v in values.items() if key not in _ADDED[section] or v != getattr(owner, key)}

    document = without_added_settings(document)
    return kept(document, None) | {key: kept(document[key], key) for key in _ADDED if key and key in document}


def without_added_settings(document: Document) -> Document:
    """Do the same for the settings of components, wherever one stands, as a cost does within `policy=mpc`."""

    def kept(spec: Document) -> Document:
        added = _ADDED_TO_COMPONENTS.get(str(spec.get("_target_")), ())
        return {key: value for key, value in spec.items() if (key, value) not in added}

    return map_sections(document, kept)


def require_keys(document: Mapping[str, Any], allowed: Collection[str], needed: Collection[str]) -> None:
    """Raise an error if `document` has a key outside `allowed`, or lacks one of `needed`."""
    for key in document:
        validate.choice(key, key, allowed)
    for key in needed:
        if key not in document:
            raise SettingError(
                key, "is missing. Give it a value, or begin the defaults list of your config with `- popctrl`."
            )


def section(key: str, given: object) -> Any:
    """Return the section `key` of a config as its dataclass. A key that is left out has its default."""
    values = validate.mapping(key, given)
    for name in values:
        validate.choice(f"{key}.{name}", name, _names(SECTIONS[key]))
    return SECTIONS[key](**values)
