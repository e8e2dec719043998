"""The work of `popctrl advise`."""

from collections.abc import Callable
from dataclasses import dataclass

from popctrl.constraints.limits import Limits
from popctrl.core.randomness import seeded
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.experiments.advice_results import AdviceResults
from popctrl.experiments.chattering import note_chattering
from popctrl.experiments.job import Job, Pictures
from popctrl.experiments.signals import StopSignals
from popctrl.forecasting.advice import Advice
from popctrl.policies.base import Policy
from popctrl.reporting.terminal import Advance
from popctrl.storage.run import Run, write_trajectories
from popctrl.storage.summary import as_document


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
        past, folder = len(self.records.times) - 1, self.job.folder
        with seeded(self.seed, "advice"):
            advice = self.advise(
                observers=[lambda so_far: advance("projecting", so_far.steps, past + self.horizon)],
                progress=lambda row: advance("reading the counts", row, past),
            )
        note_chattering("The advice", self.policy, advice.projection, self.limits, self.dynamics)
        found = AdviceResults(advice)
        results = found.results()
        write_trajectories(folder, Run(as_document(results), self.job.config, advice.courses))
        for name, sheet in found.sheets().items():
            if name != "courses":  # they are the trajectories
                sheet.write(folder / f"{name}.csv")
        self.job.summary.results = results
        return found.pictures() if self.figures else {}
