"""The work of `popctrl advise`."""

from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from popctrl.core.randomness import seeded
from popctrl.costs.base import Cost
from popctrl.data.advice import Advice, advise
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.experiments.hints import limit_hints
from popctrl.experiments.job import Job, Pictures
from popctrl.experiments.jumps import note_jumps
from popctrl.experiments.results import totals
from popctrl.experiments.signals import StopSignals
from popctrl.observations.reports import Reports
from popctrl.optimizers.limits import Limits
from popctrl.policies.base import Policy
from popctrl.reporting.terminal import Advance
from popctrl.storage.run import Run, write_trajectories
from popctrl.storage.summary import NextControl, PolicyTotals, Results, as_document


@dataclass(frozen=True)
class Adviser:
    """`cost` and `policy` are made for the record and the `horizon` steps after it."""

    job: Job
    dynamics: Dynamics
    records: Records
    observation: Reports
    cost: Cost
    policy: Policy
    limits: Limits
    horizon: int
    growing: bool
    seed: int
    figures: bool

    def __call__(self, advance: Advance, signals: StopSignals) -> Pictures:
        steps = len(self.records.times) - 1 + self.horizon
        with seeded(self.seed, "advice"):
            advice = advise(
                self.dynamics,
                self.records,
                self.cost,
                self.horizon,
                policy=lambda steps: self.policy,
                limits=self.limits,
                growing=self.growing,
                seed=self.seed,
                observers=[lambda so_far: advance("projecting", so_far.steps, steps)],
                observation=self.observation,
            )
        note_jumps("The advice", self.policy, advice.projection, self.limits, self.dynamics)
        self._store(advice)
        if not self.figures:
            return {}
        from popctrl.reporting.data_figures import advice_figure

        hints = limit_hints(self.dynamics, self.limits)
        return {"projection": advice_figure(advice, self.dynamics, self.records, self.limits.ceiling, hints)}

    def _store(self, advice: Advice) -> None:
        states, controls = list(self.dynamics.state_names), list(self.dynamics.control_names)

        def by_state(values: Float[Tensor, " d"]) -> dict[str, float]:
            return dict(zip(states, values.tolist(), strict=True))

        courses = {"advised": advice.projection, "doing_nothing": advice.doing_nothing}
        finals = {"advised": advice.final_state, "doing_nothing": advice.final_state_doing_nothing}
        measured = {
            name: PolicyTotals(
                *totals(run, self.limits, finals[name]),
                regret={},
                peak=by_state(run.states[0].amax(0)),
                final=by_state(run.states[0, -1]),
                peak_step=dict(zip(states, run.states[0].argmax(0).tolist(), strict=True)),
            )
            for name, run in courses.items()
        }
        next_control = NextControl(
            after=self.records.times[-1],
            control=dict(zip(controls, advice.control.tolist(), strict=True)),
            now=by_state(advice.projection.states[0, 0]),
            step=self.records.step,
        )
        results = Results(states, controls, self.horizon, 1, "advised", measured, {}, advice=next_control)
        write_trajectories(self.job.folder, Run(as_document(results), self.job.config, courses))
        self.job.summary.results = results
