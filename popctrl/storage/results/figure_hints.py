"""What a summary holds of a run's scenario, so that its figures can be drawn from the folder alone."""

import msgspec
from msgspec import Struct


class LimitHints(Struct, omit_defaults=True):
    complement: str | None = None  # a control that is one minus the other
    bounds: dict[str, list[float]] = {}
    targets: dict[str, list[float]] = {}
    budget: float | None = None
    effort: list[float] = []
    floors: dict[str, float] = {}


class Dates(Struct):
    """The date of a trajectory's first step, and the length of a step."""

    first: str
    step: str


class FigureHints(Struct, omit_defaults=True):
    """What the figures of a run need to know beside its trajectories."""

    on_simplex: bool
    groups: dict[str, list[str]]
    capacities: dict[str, float]
    moving_average: int
    ternary: bool
    ketcheson: bool
    limits: LimitHints = msgspec.field(default_factory=LimitHints)
    closing: str | None = None  # what the last step's cost includes
    dates: Dates | None = None
    discounted: bool = False  # whether later steps' costs are weighed down
