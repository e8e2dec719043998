"""`Experiment` runs policies on one scenario, and compares them with the best policies in hindsight."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from msgspec.structs import replace

from popctrl.core import validate
from popctrl.core.assignments import Configured
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import Note, note
from popctrl.core.progress import Stage
from popctrl.core.progress_display import progress
from popctrl.core.randomness import seeded
from popctrl.dynamics.base import metadata
from popctrl.dynamics.idle import warn_of_no_choice
from popctrl.dynamics.noise.formulas import described_noise
from popctrl.dynamics.schedules import described_inputs
from popctrl.experiments import requirements
from popctrl.experiments.description import agree, described
from popctrl.experiments.job import Job, Work
from popctrl.experiments.options import Options
from popctrl.experiments.results.figure_hints import figure_hints
from popctrl.experiments.results.run import as_run
from popctrl.experiments.run_notes import note_runs
from popctrl.experiments.runner import Runner
from popctrl.hindsight.comparator import PolicyClass
from popctrl.hindsight.search import Hindsight
from popctrl.policies.base import Policy
from popctrl.reporting.figures.formats import checked_format
from popctrl.simulation.checks.preflight import probe_run
from popctrl.simulation.checks.secrecy import require_secrecy
from popctrl.simulation.consistency import follows
from popctrl.simulation.loop import online_loop
from popctrl.simulation.scenario import Scenario
from popctrl.storage import folder as folders
from popctrl.storage.configs import Document, read_config
from popctrl.storage.run import Run, load_run
from popctrl.storage.summary import Origin


@dataclass
class _Provenance:
    """The origin, config and notes that a run folder stores. They hold while the objects match `description`."""

    origin: Origin
    config: Document
    notes: list[Note]
    description: Document


class Experiment(Configured):
    """Policies that meet the same costs and shocks. The first is the main one, and the rest are its baselines.

    `comparators`, `starts`, `memory` and `tau` are those of `best_in_hindsight`. The other arguments
    are the config keys of the same names.
    """

    _live_settings = ("scenario", "policies", "comparators")

    def __init__(
        self,
        scenario: Scenario,
        policies: Mapping[str, Policy],
        comparators: Sequence[str | PolicyClass] = ("constant", "linear"),
        *,
        starts: int = 3,
        memory: int = 5,
        tau: float | None = None,
        figures: bool = True,
        moving_average: int = 1,
        tensorboard: bool = True,
        checkpoint_seconds: float = 10,
        threads: int = 1,
        figure_format: str = "png",
    ) -> None:
        self.scenario, self.policies = scenario, validate.mapping("policies", policies)
        self.comparators = validate.sequence("comparators", comparators)
        self._search = starts, memory, tau
        self._options = Options(figures, moving_average, tensorboard, checkpoint_seconds, threads)
        self._figure_format = checked_format(figure_format)
        self._provenance: _Provenance | None = None
        self._checked()

    def run(self, folder: str | Path | None = None) -> Run:
        """Fill a run folder, by default a new one under `outputs`, and return what it holds.

        If the folder holds this same experiment, a stopped run goes on, and a finished one is read.
        Any other results in it are never overwritten.
        """
        provenance = self._current_provenance()
        subject = provenance.origin.title.partition(".")[0]
        path = folders.claim_new(subject) if folder is None else Path(folder).expanduser()
        origin = replace(provenance.origin, figure_format=self._figure_format)
        job = Job.new(path, "run", origin, self._config_for(path, provenance), list(provenance.notes))
        said: list[Note] = []
        job.tell = said.append
        try:
            with self._threads(), progress(Stage(path.as_posix())):
                worked = job.start_or_resume(self.prepare)
        except KeyboardInterrupt as stop:
            stop.add_note(f"Call run({path.as_posix()!r}) again to go on.")
            raise
        finally:
            provenance.description = self._description()  # what a policy learns does not make it another experiment
            for each in said:
                note(each.text, each.severity)
        run = load_run(path)
        if not worked:
            if not all(follows(self.scenario, trajectory) for trajectory in run.trajectories.values()):
                raise PopctrlError(f"{path} holds the results of another model or cost. Choose another folder.")
            note(f"{path} holds this experiment, finished. Its results were read, and nothing was run.")
        return run

    def play(self) -> Run:
        """Return the same numbers as `run`, without writing a folder."""
        hindsight, trajectories, found = self._checked(), {}, {}
        probe_run(self.scenario, self.policies.values(), in_hindsight=bool(hindsight.names))
        self._note_caveats()
        hints = figure_hints(self.scenario, self._options.moving_average, self._reference_curve())
        with self._threads(), progress(Stage("starting")) as stage:
            for name, policy in self.policies.items():
                stage.advance(name, 0, None)
                with seeded(self.scenario.seed, f"policy {name}"):
                    trajectories[name] = online_loop(self.scenario, policy, name=name)
            hindsight.begin_also_from([*trajectories.values(), *self.policies.values()])
            for name in hindsight.names:
                stage.advance(f"best {name} policy in hindsight", 0, None)
                found[name] = hindsight[name]
        config, main = {} if self._provenance is None else self._provenance.config, next(iter(self.policies))
        note_runs(self.scenario, self.policies, trajectories)
        return as_run(config, self.scenario, main, trajectories, found, hints)

    def prepare(self, job: Job) -> Work:
        """Check the experiment, and return the work that fills the folder of `job`."""
        hindsight = self._checked()
        probe_run(self.scenario, self.policies.values(), in_hindsight=bool(hindsight.names))
        self._note_caveats()
        return Runner(job, self.policies, hindsight, self._options)

    def composed_from(self, origin: Origin, config: Document, notes: list[Note]) -> None:
        """Record the command and config that built the experiment. Its folders store them unless it is changed."""
        self._provenance = _Provenance(origin, config, notes, self._description())
        self._figure_format = origin.figure_format

    def _checked(self) -> Hindsight:
        """Check the parts, which a user may have swapped since the last call, and return the search in hindsight."""
        if not isinstance(self.scenario, Scenario):
            raise SettingError("scenario", f"got a {type(self.scenario).__name__}; give a popctrl.Scenario.")
        requirements.require_distinct_files("policies", validate.names("policies", list(self.policies)))
        for name, policy in self.policies.items():
            if not isinstance(policy, Policy):
                raise SettingError(f"policies.{name}", f"got {policy!r}; give an instance of popctrl.Policy.")
            require_secrecy(self.scenario, policy)
        main = next(iter(self.policies))
        requirements.require_hard_limits(main, self.policies[main], self.scenario.limits, self.scenario.horizon)
        requirements.require_room(self.scenario, list(self.policies.values()))
        hindsight = Hindsight(self.scenario, self.comparators, *self._search)
        requirements.require_distinct_files("comparators", hindsight.names)
        return hindsight

    def _note_caveats(self) -> None:
        requirements.warn_of_broken_start(self.scenario)
        warn_of_no_choice(self.scenario.dynamics)
        for name, policy in self.policies.items():
            requirements.note_foreseen_costs(name, policy, self.scenario)
            requirements.note_unmet_limits(name, policy, self.scenario.limits, self.scenario.horizon)
        requirements.note_unset_risk(next(iter(self.policies.values())), self.scenario)
        requirements.note_late_reports(self.scenario)

    @contextmanager
    def _threads(self) -> Iterator[None]:
        before = torch.get_num_threads()
        torch.set_num_threads(self._options.threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)

    def _current_provenance(self) -> _Provenance:
        """Return the recorded provenance, or a description of the objects if they have none or have changed."""
        self._checked()
        now = self._description()
        if self._provenance is None or not agree(self._provenance.description, now):
            origin = Origin(type(self.scenario.dynamics).__name__, None, None, [], {}, {}, [])
            self._provenance = _Provenance(origin, now, [], now)
        return self._provenance

    def _reference_curve(self) -> str | None:
        """Return the curve that the composed config asked for, unless the objects have been changed since."""
        if self._provenance is None or (curve := self._provenance.origin.reference_curve) is None:
            return None
        return curve if agree(self._provenance.description, self._description()) else None

    @staticmethod
    def _config_for(folder: Path, provenance: _Provenance) -> Document:
        """Return the config to store. If the folder already describes this experiment, its own text is kept.

        The folder's checkpoint holds the fingerprint of that text, which may differ by rounding or by renamed classes.
        """
        if provenance.origin.command is None and folders.holds_job(folder):
            with suppress(OSError):
                stored = read_config(folder)
                if agree(stored, provenance.config):
                    return stored
        return provenance.config

    def _description(self) -> Document:
        """Describe the objects as plain data, under the keys that a composed config has."""
        scenario, (main, *baselines) = self.scenario, self.policies
        reports = scenario.observation_model and scenario.observation_model.reports
        parts = {
            "horizon": scenario.horizon,
            "seed": scenario.seed,
            "replicates": scenario.replicates,
            "initial_state": scenario.initial_state[0],
            "baselines": baselines,
            "comparators": self.comparators,
            "hindsight": dict(zip(("starts", "memory", "tau"), self._search, strict=True)),
            "limits": scenario.limits,
            "policy": self.policies[main],
            "cost": scenario.cost,
            "draws": {"gamma": scenario.gamma, "inflow": scenario.inflow, "cost_weights": scenario.cost_weights},
            "dynamics": scenario.dynamics,
            **({"inputs": inputs} if (inputs := described_inputs(scenario.dynamics)) else {}),
            **({"hidden_inputs": list(scenario.hidden_inputs)} if scenario.hidden_inputs else {}),
            **(
                {"noise": noise, "noise_draws": scenario.noise} if (noise := described_noise(scenario.dynamics)) else {}
            ),
            **({"feedback": scenario.feedback} if scenario.feedback != "full" else {}),
            **({"observables": observables} if (observables := metadata(scenario.dynamics).observables) else {}),
            **({"population": scenario.population} if scenario.population else {}),
            **({"observation": reports} if reports else {}),
            **({"shows_gamma": True} if reports and reports.gamma else {}),  # an older description lacks the attribute
            "policy_name": main,
            "baseline_configs": {name: self.policies[name] for name in baselines},
        }
        shared = {"scenario": scenario, "dynamics": scenario.dynamics, "limits": scenario.limits}
        return {
            key: described(part, {id(other): name for name, other in shared.items() if name != key}, key)
            for key, part in parts.items()
        }
