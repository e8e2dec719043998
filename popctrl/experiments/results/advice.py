"""Converts an `Advice` into the results of `summary.json`, into tables and into figures."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.errors import PopctrlError
from popctrl.core.search_status import worst
from popctrl.dynamics.observables import OutputMap, further_outputs, observables_of
from popctrl.experiments.job import Job, Pictures
from popctrl.experiments.results.advice_context import add_context, decision, leading_series
from popctrl.experiments.results.figure_hints import limit_hints
from popctrl.experiments.results.run import broken_limits, stopping, totals
from popctrl.forecasting.advice import hub
from popctrl.forecasting.advice.assumed import doubt_sentences, share_sentences
from popctrl.forecasting.advice.coming_times import label_of
from popctrl.forecasting.advice.courses import Advice
from popctrl.forecasting.advice.doubted_effects import effect_sentences
from popctrl.forecasting.advice.filtered_estimates import BANDS
from popctrl.forecasting.advice.limits_from_now import violations_from_now
from popctrl.forecasting.advice.names import ADVISED, DOING_NOTHING, KEEPING, SO_FAR
from popctrl.storage.results.advice import Decision, DoubtedEffect, StoredAdvice
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import PolicyTotals
from popctrl.storage.run import Run, write_trajectories
from popctrl.storage.sheets import Sheet
from popctrl.storage.summary import as_document

_ENDS = [f"q{level:g}" for level in BANDS]


class AdviceResults:
    """The stored forms of advice. A course is one projected trajectory, such as the advised one."""

    def __init__(self, advice: Advice) -> None:
        if advice.dynamics is None or advice.records is None or advice.limits is None:
            raise PopctrlError("This Advice lacks its dynamics, records and limits. One from popctrl.advise has them.")
        self._advice = advice
        self._dynamics, self._records, self._limits = advice.dynamics, advice.records, advice.limits
        self._states, self._controls = list(advice.dynamics.state_names), list(advice.dynamics.control_names)
        self._observables = list(observables_of(advice.dynamics))
        limited = [*advice.limits.ceiling, *advice.limits.floor, *advice.limits.final]
        wanted = {*self._observables, *limited}  # a group, only if it has a limit
        further = [name for name in further_outputs(advice.dynamics).names if name in wanted]
        self._outputs = OutputMap(advice.dynamics, "observables", [*self._states, *further])
        past = len(advice.records.times) - 1
        self._rows_ahead = range(past, past + advice.projection.steps)
        self._times = [label_of(self._records, row) for row in range(self._rows_ahead.stop)]

    def results(self) -> Results:
        advice, plan = self._advice, self._plan()
        now = self._by_name(self._outputs(advice.projection.states[0, 0]))
        stored = StoredAdvice(self._records.times[-1], plan[0].control, now, self._records.step, plan)
        stored.steps_recorded = advice.history.steps
        stored.levelled = list(compress(self._controls, self._limits.has_levels))
        stored.risk, stored.unplanned_ceilings = self._limits.risk, list(advice.unplanned_ceilings)
        add_context(stored, advice, self._outputs)
        if (filtered := advice.retrospect) is not None:
            stored.now_bands = self._by_name(self._beside(filtered.states, filtered.observables)[:, -1].T)
            stored.parameter_bands = {name: bands[:, -1].tolist() for name, bands in filtered.parameters.items()}
            stored.infectious_steps = filtered.infectious_steps
            stored.generation_steps = filtered.generation_steps
            stored.effects = {key: DoubtedEffect(**vars(bands)) for key, bands in filtered.effects.items()}
            stored.assumed += [
                *doubt_sentences(filtered),
                *effect_sentences(filtered.effects),
                *share_sentences(filtered),
            ]
        measured, horizon = {name: self._totals(name) for name in advice.courses}, advice.projection.steps
        results = Results(self._states, self._controls, horizon, 1, ADVISED, measured, {}, advice=stored)
        results.observable_names = self._observables
        return results

    def store(self, job: Job) -> None:
        """Write the trajectories, the plan, the bands and the forecasts into the job's folder, and fill its summary."""
        results = self.results()
        if results.advice is not None and results.advice.policy is not None:
            results.advice.policy = job.config["policy_name"]
        write_trajectories(job.folder, Run(as_document(results), job.config, self._advice.courses))
        for name, sheet in self.sheets().items():
            if name != "courses":  # they are the trajectories
                sheet.write(job.folder / f"{name}.csv")
        job.summary.results = results

    def sheets(self) -> dict[str, Sheet]:
        columns = [*(f"x_{name}" for name in self._states), *(f"u_{name}" for name in self._controls), "cost"]
        columns += [f"y_{name}" for name in self._observables]
        has_tiers = self._limits.one_of
        decisions = ([each.after, *each.control.values(), *[each.tier] * has_tiers] for each in self._plan())
        sheets = {
            "plan": Sheet(["after", *self._controls, *["tier"] * has_tiers], decisions),
            "courses": Sheet(["course", "time", *columns], self._course_rows()),
        }
        if self._advice.prospects:
            sheets["bands"] = Sheet(["course", "time", "quantity", *_ENDS], self._band_rows())
        if self._advice.forecast is not None:
            sheets["forecasts"] = Sheet(hub.COLUMNS, self._advice.forecast.rows())
        return sheets

    def pictures(self) -> Pictures:
        from popctrl.reporting.figures.advice import parameters_figure, projection_figure
        from popctrl.reporting.figures.first_screen import first_screen_figure

        advice, records, hints = self._advice, self._records, limit_hints(self._dynamics, self._limits)
        stored = self.results().advice
        assert stored is not None
        pictures = {
            "first_screen": first_screen_figure(advice, self._outputs, stored, leading_series(advice, stored.focus[0])),
            "projection": projection_figure(
                advice, self._outputs, self._dynamics, records, self._limits.ceiling, hints, stored.in_people
            ),
        }
        if advice.retrospect is not None and advice.retrospect.parameters:
            pictures["parameters"] = parameters_figure(advice.retrospect, records)
        return pictures

    def _beside(
        self, of_states: Float[Tensor, "*batch d"], others: Mapping[str, Tensor]
    ) -> Float[Tensor, "*batch outputs"]:
        """Return the quantiles of the states, and after them those of the further outputs."""
        further = [others[name].unsqueeze(-1) for name in self._outputs.names[len(self._states) :]]
        return torch.cat([of_states, *further], -1)

    def _by_name(self, values: Float[Tensor, "outputs ..."]) -> dict:
        """Return the values for the summary. It leaves out an observable that is not finite, of which advice warns."""
        named = zip(self._outputs.names, values, strict=True)
        return {name: value.tolist() for name, value in named if name in self._states or value.isfinite().all()}

    def _plan(self) -> list[Decision]:
        controls, steps = self._advice.projection.controls[0], range(0, self._advice.steps_planned, self._limits.hold)
        return [decision(self._advice, step, controls[step]) for step in steps]

    def _totals(self, name: str) -> PolicyTotals:
        advice = self._advice
        finals = {
            ADVISED: advice.final_state,
            KEEPING: advice.final_state_keeping_measures,
            DOING_NOTHING: advice.final_state_doing_nothing,
            **advice.final_states,
        }
        run, final = advice.courses[name], finals[name]
        assert final is not None
        values, at_the_end = self._outputs(run.counted_states[0]), self._by_name(self._outputs(final[0]))
        found = PolicyTotals(
            *totals(run, self._limits, final),
            regret={},
            peak=self._by_name(values.amax(0)),
            final=at_the_end,
            final_state=dict(at_the_end),
            peak_step=self._by_name(values.argmax(0)),
            search=worst([run.search]),
            stopping=stopping(run),
        )
        applied = self._records.controls[:-1]
        found.violations = broken_limits(violations_from_now(self._limits, self._controls, applied, run, final))
        if (projection := advice.prospects.get(name)) is not None:
            found.expected_cost, found.passing = projection.expected_cost, dict(projection.passing)
            if found.stopping is not None and projection.stopped is not None:
                found.stopping.share = projection.stopped
            found.peak_bands = self._by_name(self._beside(projection.peaks, projection.observable_peaks).T)
        return found

    def _course_rows(self) -> Iterator[list[object]]:
        for name, run in self._advice.courses.items():
            observed = (values[0] for values in run.observables.values())
            numbers = torch.column_stack([run.states[0], run.controls[0], run.costs[0], *observed]).tolist()
            yield from ([name, self._times[row], *each] for row, each in zip(self._rows_ahead, numbers, strict=True))

    def _band_rows(self) -> Iterator[list[object]]:
        """Yield the quantiles of the filtered estimates, and then those of each projection."""
        if (filtered := self._advice.retrospect) is not None:
            parameters = [bands.unsqueeze(-1) for bands in filtered.parameters.values()]
            so_far = torch.cat([self._beside(filtered.states, filtered.observables), *parameters], -1)
            yield from self._of_course(SO_FAR, filtered.rows, [*self._outputs.names, *filtered.parameters], so_far)
        for course, projection in self._advice.prospects.items():
            bands = self._beside(projection.states, projection.observables)
            yield from self._of_course(course, self._rows_ahead, self._outputs.names, bands)

    def _of_course(
        self, course: str, rows: Sequence[int], names: Sequence[str], bands: Float[Tensor, "bands rows names"]
    ) -> Iterator[list[object]]:
        for row, of_row in zip(rows, bands.movedim(0, -1).tolist(), strict=True):
            yield from ([course, self._times[row], name, *ends] for name, ends in zip(names, of_row, strict=True))
