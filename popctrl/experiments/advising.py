"""The work of `popctrl advise`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.randomness import seeded
from popctrl.data.advice import ADVISED, DOING_NOTHING, KEEPING, Advice
from popctrl.data.records import Records
from popctrl.data.retrospect import BANDS
from popctrl.dynamics.base import Dynamics
from popctrl.experiments.hints import limit_hints
from popctrl.experiments.job import Job, Pictures
from popctrl.experiments.jumps import note_jumps
from popctrl.experiments.results import totals
from popctrl.experiments.signals import StopSignals
from popctrl.optimizers.limits import Limits
from popctrl.policies.base import Policy
from popctrl.reporting.terminal import Advance
from popctrl.storage.files import write_csv
from popctrl.storage.run import Run, write_trajectories
from popctrl.storage.summary import Decision, NextControl, PolicyTotals, Results, as_document

_ENDS = [f"q{level:g}" for level in BANDS]


@dataclass(frozen=True)
class Adviser:
    """`advise` lacks only its observers and its progress. `policy` is the one that it plays."""

    job: Job
    advise: Callable[..., Advice]
    dynamics: Dynamics
    records: Records
    policy: Policy
    limits: Limits
    horizon: int
    seed: int
    figures: bool

    def __call__(self, advance: Advance, signals: StopSignals) -> Pictures:
        past = len(self.records.times) - 1
        with seeded(self.seed, "advice"):
            advice = self.advise(
                observers=[lambda so_far: advance("projecting", so_far.steps, past + self.horizon)],
                progress=lambda row: advance("reading the counts", row, past),
            )
        note_jumps("The advice", self.policy, advice.projection, self.limits, self.dynamics)
        self._store(advice)
        self._write_bands(advice)
        if not self.figures:
            return {}
        from popctrl.reporting.advice_figures import advice_figures

        hints = limit_hints(self.dynamics, self.limits)
        return advice_figures(advice, self.dynamics, self.records, self.limits.ceiling, hints)

    def _time(self, row: int) -> str:
        """Of a row of the record, or of one that would follow it."""
        times, calendar = self.records.times, self.records.calendar
        if row < len(times):
            return times[row]
        return f"{times[-1]} + {row + 1 - len(times)}" if calendar is None else calendar.label(row)

    def _by_state(self, values: Float[Tensor, "d ..."]) -> dict:
        return dict(zip(self.dynamics.state_names, values.tolist(), strict=True))

    def _totals(self, advice: Advice, name: str) -> PolicyTotals:
        finals = {
            ADVISED: advice.final_state,
            KEEPING: advice.final_state_keeping_measures,
            DOING_NOTHING: advice.final_state_doing_nothing,
        }
        run, final = advice.courses[name], finals[name]
        found = PolicyTotals(
            *totals(run, self.limits, final),
            regret={},
            peak=self._by_state(run.states[0].amax(0)),
            final=self._by_state(run.states[0, -1]),
            peak_step=self._by_state(run.states[0].argmax(0)),
        )
        if (prospect := advice.prospects.get(name)) is not None:
            found.expected_cost, found.passing = prospect.expected_cost, dict(prospect.passing)
            found.peak_bands = self._by_state(prospect.peaks.T)
        return found

    def _store(self, advice: Advice) -> None:
        states, controls = list(self.dynamics.state_names), list(self.dynamics.control_names)
        past, played = len(self.records.times) - 1, advice.projection.controls[0].tolist()
        plan = [
            Decision(self._time(past + step), dict(zip(controls, played[step], strict=True)))
            for step in range(0, self.horizon, self.limits.hold)
        ]
        now = self._by_state(advice.projection.states[0, 0])
        next_control = NextControl(self.records.times[-1], plan[0].control, now, self.records.step, plan)
        if (retrospect := advice.retrospect) is not None:
            next_control.now_bands = self._by_state(retrospect.states[:, -1].T)
            next_control.parameter_bands = {
                name: bands[:, -1].tolist() for name, bands in retrospect.parameters.items()
            }
            next_control.risk = self.limits.risk
        measured = {name: self._totals(advice, name) for name in advice.courses}
        results = Results(states, controls, self.horizon, 1, ADVISED, measured, {}, advice=next_control)
        write_trajectories(self.job.folder, Run(as_document(results), self.job.config, advice.courses))
        rows = ([decision.after, *decision.control.values()] for decision in plan)
        write_csv(self.job.folder / "plan.csv", ["after", *controls], rows)
        self.job.summary.results = results

    def _write_bands(self, advice: Advice) -> None:
        if (retrospect := advice.retrospect) is None:
            return
        names, past = self.dynamics.state_names, len(self.records.times) - 1
        parameters = [bands.unsqueeze(-1) for bands in retrospect.parameters.values()]
        so_far = torch.cat([retrospect.states, *parameters], -1)
        rows = [*self._rows("so_far", retrospect.rows, [*names, *retrospect.parameters], so_far)]
        for course, prospect in advice.prospects.items():
            rows += self._rows(course, range(past, past + self.horizon), names, prospect.states)
        write_csv(self.job.folder / "bands.csv", ["course", "time", "quantity", *_ENDS], rows)

    def _rows(
        self, course: str, rows: Sequence[int], names: Sequence[str], bands: Float[Tensor, "bands rows names"]
    ) -> Iterator[list[object]]:
        for row, of_row in zip(rows, bands.movedim(0, -1).tolist(), strict=True):
            yield from ([course, self._time(row), name, *ends] for name, ends in zip(names, of_row, strict=True))
