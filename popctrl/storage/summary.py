"""The types that `summary.json` holds, and its reader and writer. This module does not import torch.

A new field needs a default, which older files are read with.
"""

import json
import math
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct

from popctrl import __version__
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import Note, Severity
from popctrl.core.report_section import SectionTable
from popctrl.core.search_status import SearchStatus
from popctrl.storage.files import write
from popctrl.storage.folder import SUMMARY
from popctrl.storage.formats import FORMAT_VERSION, require_format

Measure = float | None  # a result that may be missing. JSON has no infinity or NaN: they become null
Bands = list[float]  # the quantiles 0.025, 0.25, 0.5, 0.75 and 0.975
Status = Literal["starting", "running", "interrupted", "failed", "finished"]
STOPPED, STOPPING_STEP = "share_stopped", "stopping_step"  # the columns in which tables hold a `Stopping`


class Origin(Struct, omit_defaults=True):
    """How a job was asked for. One that was put together in Python has no command."""

    title: str
    command: str | None
    sweep_command: str | None
    config_dirs: list[str]
    choices: dict[str, str | list[str] | None]  # each group's option
    settings: dict[str, str]  # the overrides, as typed
    swept: list[str]
    linked: list[str] | None = None  # the keys whose values are interpolated from others
    # A published solution for the figures. It is no part of the config, where it would change the fingerprint.
    reference_curve: str | None = None
    keys_set: list[str] = []  # by the overrides or the preset; the job warns of those that it does not use
    figure_format: str = "png"  # no part of the config either, so that a sweep in another format keeps its jobs


class BrokenLimit(Struct):
    """A limit that a trajectory broke, with the fields of `constraints.violations` and their printed form."""

    limit: str
    bound: float
    worst: Measure
    first_step: int
    replicate: int
    steps: int
    message: str


class Stopping(Struct):
    """Where the replicates of a trajectory met the cost's stopping condition. Steps count from 1."""

    share: float  # of the replicates that stopped; for advice from an estimate, the chance of a stop
    step: Measure  # the mean stopping step of those
    steps: list[int | None]  # that of each replicate, or None if it never stopped


class RiskTaken(Struct):
    """How many of a run's replicates passed any ceiling or floor, beside the chance that `limits.risk` accepts."""

    accepted: float
    breaches: int
    # "above" is by an exact binomial test. "unclear" is a share above the risk that may be chance.
    verdict: Literal["within", "unclear", "above"]


class Totals(Struct, omit_defaults=True):
    """The fields that policies and comparators share."""

    total_cost: Measure
    standard_error: Measure
    steps: int
    seconds: float
    violations: list[BrokenLimit]

    @property
    def total(self) -> float:
        return math.inf if self.total_cost is None else self.total_cost


class PolicyTotals(Totals):
    regret: dict[str, Measure]
    peak: dict[str, float] = {}
    final: dict[str, float] = {}
    peak_step: dict[str, int] = {}  # counted from 0
    final_state: dict[str, Measure] = {}  # the mean x_{T+1} and its observables, where a cost or a limit reads it
    # For each ceiling and floor, by its `Bounded.label`: the chance of passing it, or the share of replicates that did.
    passing: dict[str, float] = {}
    expected_cost: Measure = None  # this and `peak_bands` are set for advice from an estimate
    peak_bands: dict[str, Bands] = {}
    search: SearchStatus | None = None  # the worst end of any of its searches
    replicate_totals: list[Measure] = []  # the total cost in each replicate, if there are several
    stopping: Stopping | None = None
    sections: list[SectionTable] = []  # what the policy says of itself
    parameters: dict[str, Measure] = {}  # those of its own sections, where programs find them easily
    risk: RiskTaken | None = None  # for a run of several replicates under `limits.risk`

    @property
    def breaks_only_bounds(self) -> bool:
        """Whether every limit that it broke is a ceiling or a floor, which are what `limits.risk` covers."""
        return all(each.limit.startswith(("ceiling.", "floor.")) for each in self.violations)

    @property
    def keeps_limits(self) -> bool:
        """Whether it broke no limit, except for ceilings and floors in a share of replicates within the risk."""
        is_accepted = self.risk is not None and self.risk.verdict == "within" and self.breaks_only_bounds
        return is_accepted or not self.violations

    @property
    def fair_regret(self) -> dict[str, Measure]:
        """The regrets that a table shows. A policy that does not keep the limits has none."""
        return self.regret if self.keeps_limits else dict.fromkeys(self.regret)


class ComparatorTotals(Totals):
    spread: Measure
    starts: int
    final_state: dict[str, Measure] = {}
    search: SearchStatus | None = None  # how the search from the best start ended, in the worst replicate
    replicate_totals: list[Measure] = []
    stopping: Stopping | None = None
    parameters: dict[str, list[float]] = {}  # of the best rule, in each replicate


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


class NextControl(Struct, omit_defaults=True):
    """The advice: the control for the time `after`, the state `now`, and the plan that follows."""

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
    idle: dict[str, float] = {}  # the control that means no intervention
    complement: str | None = None  # a control that is one minus the other
    alternatives: dict[str, list[Decision]] = {}  # the changes of each, as they were projected
    latest: LatestReports | None = None
    assumed: list[str] = []  # short sentences on what is doubted, which stand beside the chances
    forecasts: str | None = None  # a sentence on what forecasts.csv holds


class Results(Struct, omit_defaults=True):
    """The totals of a run or of advice, and the names and sizes that are needed to read its trajectories back."""

    state_names: list[str]
    control_names: list[str]
    horizon: int
    replicates: int
    policy: str
    policies: dict[str, PolicyTotals]
    comparators: dict[str, ComparatorTotals]
    figures: FigureHints | None = None
    advice: NextControl | None = None
    population: int | None = None
    observable_names: list[str] = []
    noisy_parameters: list[str] = []  # those that the run drew afresh at each step

    @property
    def feasible_comparators(self) -> list[str]:
        """The comparators that keep the limits. Regret is drawn only against these."""
        return [name for name, best in self.comparators.items() if not best.violations]


class Estimates(Struct):
    """The results of a fit. A parameter is a number or nested lists of numbers, and so is its standard error.

    `intervals` has a list of two ends in the place of each number. It is empty in the first release's files, and where
    the curve misses the data, as `misfit` then says. If the start was estimated, `initial_state_errors` and
    `initial_state_intervals` have an entry for each state. `derived` is that of a `Fit`.
    """

    parameters: dict[str, Measure | list[Any]]
    standard_errors: dict[str, Measure | list[Any]]
    entry_names: dict[str, list[str]]
    initial_state: list[float]
    likelihood: str
    rows: int
    rmse: Measure
    dispersion: Measure
    converged: bool
    assumptions: str
    use: str | None
    intervals: dict[str, list[Any]] = {}
    misfit: str | None = None
    initial_state_errors: dict[str, Measure] = {}
    initial_state_intervals: dict[str, list[Measure]] = {}
    step: str | None = None
    method: str = "trajectory"
    derived: dict[str, list[Measure]] = {}


class Scores(Struct):
    """The scores of a backtest's forecasts for the periods that end `steps` steps ahead."""

    relative_wis: Measure
    coverage_50: float
    coverage_95: float
    forecasts: int
    steps: int
    spanning_changes: int = 0  # the forecasts during which a recorded control changed
    coverage_95_unchanged: Measure = None  # that of the other forecasts, if there are any


class Filling(Struct):
    """The share of a count that is in after 0, 1, 2... rows, and the relative standard deviation of each."""

    shares: list[float]
    revision: list[float]
    revisions: int | None = None  # if it was learnt, the most revisions that were seen at any one age


class Summary(Struct, omit_defaults=True):
    """All of `summary.json`. In the file, the fields of `origin` and `results` stand at the top level."""

    kind: str
    status: Status
    origin: Origin
    notes: list[Note]
    fingerprint: str | None = None
    inputs: dict[str, str] = {}  # a digest of each input file, by the key that names it
    plugin_code: dict[str, str] = {}  # a digest of each of the plugins' modules, by its name
    plugin_files: dict[str, str] = {}  # a digest of each file that those modules read, by its path
    error: str | None = None
    results: Results | None = None
    fit: Estimates | None = None
    backtest: dict[str, Scores] = {}  # by the periods ahead, the nearest first
    completeness: dict[str, Filling] = {}  # by the title of the series, such as "new I"

    @property
    def objective(self) -> float:
        """The number that a sweeper minimises: the total cost, a fit's RMSE, or a backtest's nearest relative WIS."""
        if self.status != "finished":
            return math.inf
        if self.results is not None:
            return self.results.policies[self.results.policy].total
        score = self.fit.rmse if self.fit else next((s.relative_wis for s in self.backtest.values()), None)
        return math.inf if score is None else score


def as_document(part: Summary | Results) -> dict[str, Any]:
    """Return a summary, or its results alone, as the plain data that the file holds."""
    document = {"format_version": FORMAT_VERSION, "popctrl_version": __version__}
    for key, value in json.loads(msgspec.json.encode(part)).items():
        document |= value if key in ("origin", "results") else {key: value}
    if isinstance(part, Summary):
        # `notes` holds each note as it is printed, which is what programs that read the file expect.
        document["notes"] = [str(note) for note in part.notes]
        document["note_severities"] = [note.severity.value for note in part.notes]
    return document


def results_in(document: dict[str, Any]) -> Results | None:
    # The first release wrote no `comparators` for advice.
    return msgspec.convert({"comparators": {}} | document, Results) if "policies" in document else None


def write_summary(folder: Path, summary: Summary) -> None:
    write(folder / SUMMARY, json.dumps(as_document(summary), indent=2) + "\n")


def amend_summary(folder: Path, **fields: object) -> None:
    """Add fields to a stored summary, and leave the rest as the version that wrote it had it."""
    write(folder / SUMMARY, json.dumps(read_document(folder) | fields, indent=2) + "\n")


def read_document(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    if not path.is_file():
        raise PopctrlError(
            f"{folder} is not a run folder: it has no {SUMMARY}. If a run was stopped at once, start it again."
        )
    try:
        document = json.loads(path.read_bytes())
    except ValueError as error:
        raise PopctrlError(f"{path} is damaged: {error}.") from None
    require_format(path, document)
    return dict(document)


def _severity_by_prefix(text: str) -> Severity:
    if text.startswith("Warning: the curve misses the data"):
        return Severity.CRITICAL
    return Severity.WARNING if text.startswith("Warning: ") else Severity.INFO


def _notes_in(document: dict[str, Any]) -> list[Note]:
    """Return the stored notes. A file without `note_severities` shows them only by how each note begins."""
    texts = msgspec.convert(document.get("notes", []), list[str])
    severities = msgspec.convert(document.get("note_severities", []), list[Severity])
    if len(severities) != len(texts):
        severities = [_severity_by_prefix(text) for text in texts]
    return [
        Note(text if level is Severity.INFO else text.removeprefix("Warning: "), level)
        for text, level in zip(texts, severities, strict=True)
    ]


def summary_in(document: dict[str, Any]) -> Summary:
    parts = {"origin": msgspec.convert(document, Origin), "results": results_in(document), "notes": _notes_in(document)}
    summary = msgspec.convert(document | parts, Summary)
    if summary.results and summary.results.figures and summary.results.figures.ketcheson:
        summary.origin.reference_curve = "ketcheson"  # older files say so only among their figure hints
    return summary


def read_summary(folder: Path) -> Summary:
    try:
        return summary_in(read_document(folder))
    except msgspec.ValidationError as error:
        raise PopctrlError(f"{folder / SUMMARY} is damaged: {error}.") from None
