"""What a summary holds of advice, beside the totals of its courses."""

from msgspec import Struct

from popctrl.storage.results.numbers import Bands, Measure


class Decision(Struct, omit_defaults=True):
    after: str
    control: dict[str, float]
    tier: str | None = None  # under `limits.one_of`, the name of the control that acts
    start: str | None = None  # the first day, or other time, on which it is in force


class LatestReports(Struct):
    """The last two periods of a reported series, in the table's unit. `end` is the time at which the last one ends."""

    heading: str
    end: str
    steps: int  # in a period
    last: float
    before: Measure
    is_incomplete: bool = False
    is_level: bool = False


class DoubtedEffect(Struct):
    """An uncertain factor on what some `controls` do: its quantiles before the record, and after it."""

    controls: list[str]
    prior: Bands
    posterior: Bands
    narrowed: bool


class StoredAdvice(Struct, omit_defaults=True):
    """Advice as it is stored: the control for the time `after`, the state `now`, and the plan that follows."""

    after: str
    control: dict[str, float]
    now: dict[str, float]
    step: str | None = None
    plan: list[Decision] = []
    now_bands: dict[str, Bands] = {}
    parameter_bands: dict[str, Bands] = {}
    risk: float | None = None
    steps_recorded: int = 0
    unplanned_ceilings: list[str] = []  # the labels of the ceilings and floors that the policy does not steer for
    infectious_steps: float | None = None  # this and `generation_steps` are what the reproduction number assumes
    generation_steps: float | None = None
    levelled: list[str] = []  # the controls that have only some values
    effects: dict[str, DoubtedEffect] = {}  # by the name of the strength, or of the parameter
    # The rest is for the report's first screen.
    population: float | None = None
    in_people: list[str] = []  # the states and observables that are shares of that population
    shares: list[str] = []  # those that are shares, whether or not the population is known
    bounds: dict[str, float] = {}  # the level of each ceiling and floor, by its label
    back_within: dict[str, str] = {}  # for those that are passed now, when the central advised course keeps them again
    focus: list[str] = []  # the quantities that matter most, the first of them in the figure
    last_day: str | None = None  # that of the last row, whose time `after` may name a week by its first day
    end: str | None = None  # the first time that the plan no longer covers
    place: str | None = None  # the labels that chose the table's rows
    policy: str | None = None  # the policy's name, unless it is the planner
    today: Decision | None = None  # the measures of the record's last row
    strongest: dict[str, float] = {}  # the highest value of each control that the record shows in force
    idle: dict[str, float] = {}  # the control that means no intervention
    complement: str | None = None  # a control that is one minus the other
    alternatives: dict[str, list[Decision]] = {}  # the changes of each, as they were projected
    latest: LatestReports | None = None
    assumed: list[str] = []  # short sentences on what is doubted, and on where the record leaves the plan
    forecasts: str | None = None  # a sentence on what forecasts.csv holds
