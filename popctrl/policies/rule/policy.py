"""`Rule`, the policy that is written down as a formula for each control."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.constraints.rate_limiter import RateLimiter
from popctrl.core import tensors, validate
from popctrl.core.copying import copy_of
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import warn
from popctrl.core.report_section import ReportSection
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.costs.base import Ending
from popctrl.dynamics.base import Dynamics, idle_control, metadata
from popctrl.dynamics.parameters import step_length
from popctrl.dynamics.symbolic.vocabulary import TIME
from popctrl.estimators.base import Estimate, Estimator
from popctrl.formulas.formula import Source, constant
from popctrl.native.snapshot import Unread
from popctrl.native.tracer import activity
from popctrl.observations.model import ObservationModel, Signals
from popctrl.observations.reports import Reports
from popctrl.policies.base import Policy
from popctrl.policies.rule.formulas import Parameters, RuleFormulas
from popctrl.policies.rule.newest_reports import first_reports, newest_reports, report_names
from popctrl.policies.rule.ranges import checked_ranges
from popctrl.policies.rule.tuned import Tuned
from popctrl.policies.rule.words import how_to_play_again, note_changed_values, written_out


@dataclass
class _Tuning(Unread):
    """A rule's dealings with `simulation/tuning`. No step reads them, and they are no settings of the rule."""

    estimator: Estimator | None = None
    result: Tuned | None = None
    seconds: float = 0.0
    is_frozen: bool = False  # whether the next run takes the result as it is
    tried: Mapping[str, Float[Tensor, " replicates"]] | None = None  # the candidates of a trial run


class Rule(Policy):
    """A formula for each control, such as `max(0, 1 - e / stock)`.

    A formula may read the model's states, observables and parameters, `time`, `dt`, the rule's own `parameters`,
    `previous_<control>` and `reported_<name>`. Behind an estimator, states and parameters are their estimates.
    A control without a formula stays idle. On a simplex of a fixed strength, it takes what the others leave.

    Args:
        controls: the formula of each named control, or group of controls.
        parameters: named numbers for the formulas.
        horizon: T. Only `limits.budget` needs it.
        limits: a value that would break a hard limit is moved to the nearest that does not, with a note.
        observation: what is reported, if a formula reads the reports. By default every state's level is.
        tune: the range `[low, high]` of each parameter that is to be tuned. Each run then begins with a search for
            the values of the least expected cost, on this `dynamics` and on draws of its own.
        draws: how many random runs that search gives a candidate. By default the horizon sets it.
        estimator: the one whose priors that search draws. By default it is the one in front of the rule, if any.

    Examples:
        >>> from popctrl import SIR
        >>> rule = Rule(SIR(), {"prevention": "where(I > high, 0.75, 0)"}, {"high": 0.05})
        >>> rule.act([0.9, 0.1, 0]).tolist()
        [0.75, 0.25]
    """

    runs_in_blocks = True
    values: Parameters  # of the rule's parameters in this run
    previous: Control
    steps_seen: Tensor
    reports: Signals | None
    moved_by: Control  # the most that the limits have changed each formula's value

    def __init__(
        self,
        dynamics: Dynamics,
        controls: Mapping[str, Source] | None = None,
        parameters: Mapping[str, Source] | None = None,
        horizon: int | None = None,
        limits: Limits | None = None,
        observation: Reports | None = None,
        tune: Mapping[str, Sequence[Source]] | None = None,
        draws: int | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        super().__init__(dynamics)
        self.dynamics, self.limits = dynamics, limits or Limits(dynamics)
        self.horizon = None if horizon is None else validate.integer("horizon", horizon)
        if self.limits.budget is not None:
            if self.horizon is None:
                raise SettingError("horizon", "is missing. A rule needs it to keep limits.budget.")
            self.limits.require_affordable(self.horizon)
        given = validate.mapping("parameters", parameters)
        validate.names("parameters", list(given), 0)
        self.given = {name: constant(f"parameters.{name}", value) for name, value in given.items()}
        self.ranges = checked_ranges("tune", tune)
        validate.names("tune", list(self.ranges), 0)
        self.draws = None if draws is None else validate.integer("draws", draws, 2, validate.MAX_REPLICATES // 4)
        if self.draws is not None and not self.ranges:
            warn("policy.draws has no effect without policy.tune.")
        if not isinstance(estimator, Estimator | None):
            raise SettingError("estimator", f"got {estimator!r}; give an instance of popctrl.Estimator.")
        self._tuning = _Tuning(estimator)
        self.priors = getattr(estimator, "priors", None)  # so that the description of an experiment holds them
        reported = ObservationModel(dynamics, observation or Reports())
        keys = {name: "tune" if name in self.ranges else "parameters" for name in (*self.given, *self.ranges)}
        self.formulas = RuleFormulas(dynamics, controls, keys, report_names(reported))
        self.observation_model = reported if self.formulas.reports else None
        self.reads_state = self.formulas.reads_state
        self._estimated: dict[str, Tensor] = {}
        self._is_scheduled = bool(metadata(dynamics).schedules.keys() & set(self.formulas.of_model))
        self._needs_limiter = bool(self.limits.change) or self.limits.budget is not None or self.limits.is_discrete
        if self._is_scheduled or self._needs_limiter:
            self.runs_in_blocks = False

    @property
    def parameter_values(self) -> dict[str, float]:
        """The value of each of the rule's parameters. One that is yet to be tuned is NaN."""
        tuned = dict.fromkeys(self.ranges, torch.nan) if self.tuned is None else self.tuned.values
        return self.given | tuned

    @property
    def tuned(self) -> Tuned | None:
        """The result of the last tuning."""
        return self._tuning.result

    @property
    def tuning_seconds(self) -> float:
        return self._tuning.seconds

    def adopt(self, result: Tuned, seconds: float) -> None:
        """Take the result of a tuning, which took so long, for the coming runs."""
        self._tuning.result, self._tuning.seconds = result, seconds

    @property
    def estimator(self) -> Estimator | None:
        return self._tuning.estimator

    @property
    def awaits_tuning(self) -> bool:
        """Whether the next run must tune the rule first."""
        return bool(self.ranges) and not self._tuning.is_frozen

    def freeze_tuning(self, is_frozen: bool) -> None:
        """Say whether the coming runs take the present tuning as it is."""
        self._tuning.is_frozen = is_frozen

    def for_trials(self) -> "Rule":
        """Return a copy that no run tunes, and that plays the values of `try_values`."""
        twin = copy_of(self)
        twin.freeze_tuning(True)
        return twin

    def try_values(self, values: Mapping[str, Float[Tensor, " replicates"]]) -> None:
        """Have each replicate of the next run play its own values of these parameters."""
        self._tuning.tried = values

    def reset(self, x: State) -> None:
        super().reset(x)
        batch, model = x.shape[:-1], self.observation_model
        self.register_buffer("values", x.new_tensor(list(self.parameter_values.values())).expand(*batch, -1).clone())
        for name, values in (self._tuning.tried or {}).items():  # a block tries the rule on one replicate too
            self.values[:, self.formulas.parameters.index(name)] = values[: len(x)]
        self.register_buffer("previous", idle_control(self.dynamics).to(x).expand(*batch, -1).clone())
        self.register_buffer("steps_seen", x.new_zeros(()))
        self.register_buffer("reports", None if model is None else first_reports(model, x))
        self.register_buffer("moved_by", torch.zeros_like(self.previous))
        self.limiter = RateLimiter(self.limits, self.previous) if self._needs_limiter else None
        self._estimated = {}

    def needs_estimator(self, estimator: Estimator, sees_state: bool) -> bool:
        """Return whether the formulas read something that this estimator estimates, and that is not seen."""
        priors, read = getattr(estimator, "priors", None), self.formulas.of_model
        reads_parameter = any(priors is None or name in priors.parameters for name in read)
        return reads_parameter or (self.formulas.reads_state and not sees_state)

    def inform(self, estimate: Estimate) -> None:
        if names := [name for name in self.formulas.of_model if name in estimate.factors]:
            courses, batch = estimate.courses(estimate.step, 1), estimate.states.shape[:-2]
            self._estimated = {name: courses[name].reshape(*batch, -1) for name in names}

    def announce(self, endings: Sequence[Ending]) -> None:
        """A rule learns nothing from the costs, so it has no warning to give."""

    def forward(self, x: State) -> Control:
        wanted = self.formulas(self.values, x, self.previous, self._known(x), self.reports)
        u = self.formulas.allowed(wanted, self.limits.control_set)
        if not activity.is_recording:  # a block leaves a step with such a control to a single step
            self._require_numbers(x, wanted, u)
        if self.limiter is not None:
            u = self.limiter(u, max((self.horizon or 0) - int(self.steps_seen), 1))
        self.moved_by = self.moved_by.maximum((u - wanted).abs().where(self.formulas.is_named.to(x.device), 0))
        return u

    def _known(self, x: State) -> dict[str, Float[Tensor, "... size"]]:
        """Return this step's time, `dt` and parameters of the model, as far as the formulas read them."""
        if self._is_scheduled:
            known = {k: v[0] for k, v in self.formulas.known(self.dynamics, int(self.steps_seen) + 1, 1).items()}
        else:
            known = self.formulas.constants(self.dynamics)
            if self.formulas.reads_time:
                known[TIME] = (self.steps_seen * step_length(self.dynamics)).reshape(1)
        return {name: value.to(x) for name, value in (known | self._estimated).items()}

    def _require_numbers(self, x: State, wanted: Control, u: Control) -> None:
        """Refuse a formula whose value is NaN, or is infinite where no bound stops it."""
        if self.values.isnan().any():
            raise PopctrlError("the rule has not been tuned yet. Play it once with simulate, or give it parameters.")
        if u.isfinite().all() and not wanted.isnan().any():
            return
        is_wrong = wanted.isnan() if wanted.isnan().any() else ~u.isfinite()
        *row, place = is_wrong.nonzero()[0].tolist()
        read = [f"the state {tensors.describe(x[tuple(row)], self.dynamics.state_names)}"] * self.formulas.reads_state
        if self.observation_model is not None and self.reports is not None:
            read += [f"the reports {tensors.describe(self.reports[tuple(row)], self.observation_model.titles)}"]
        read += [tensors.describe(self.values[tuple(row)], self.formulas.parameters)] * bool(self.formulas.parameters)
        raise PopctrlError(
            f"the rule's formula for {self.dynamics.control_names[place]} is {float(wanted[(*row, place)])} at step "
            f"{int(self.steps_seen) + 1}{', with ' * bool(read)}{' and '.join(read)}. Look for log, sqrt or a division "
            "at 0, and guard it, as in e / max(x, 1e-12)."
        )

    def observe(self, step: Step) -> None:
        step = step if activity.is_recording else self._checked_step(step)
        self.previous, self.steps_seen = step.control.clone(), self.steps_seen + 1
        if self.limiter is not None:
            self.limiter.record(step.control)
        if self.observation_model is not None and self.reports is not None:
            self.reports = newest_reports(self.observation_model, self.reports, step)

    def report_sections(self) -> Sequence[ReportSection]:
        note_changed_values(self.moved_by, self.dynamics.control_names)
        values = self.parameter_values
        formulas, tuned = written_out(self.formulas.sources, values), self.tuned
        if tuned is None:
            return [ReportSection("the rule", dict(values), remarks=formulas)]
        remarks = [*formulas, how_to_play_again(values), *tuned.summary.remarks]
        return [tuned.sensitivity, msgspec.structs.replace(tuned.summary, parameters=dict(values), remarks=remarks)]

    def plans_for_endings(self) -> bool:
        return bool(self.ranges)

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        if limits is not self.limits:
            return super().unmet_limits(limits, horizon)
        return [] if self.ranges else limits.on_states()

    def get_extra_state(self) -> str:
        return msgspec.json.encode(self.tuned).decode()

    def set_extra_state(self, state: str) -> None:
        self._tuning.result = msgspec.json.decode(state, type=Tuned | None)
