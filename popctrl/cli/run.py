"""The main job: play every policy, find the comparators, and fill the run folder."""

import time
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import replace

from popctrl.analysis.hindsight import Comparator
from popctrl.cli.build import build_experiment
from popctrl.cli.composition import fingerprint
from popctrl.cli.job import Job, StopSignals
from popctrl.cli.results import as_run, layout
from popctrl.core.errors import PopctrlError
from popctrl.reporting.events import Board, LiveCurves
from popctrl.reporting.stored import Checkpoint, Run, write_trajectories
from popctrl.reporting.terminal import Advance
from popctrl.simulation.loop import Observer, SimulationError, simulate
from popctrl.simulation.trajectory import Trajectory


class Runner:
    """Making one checks the config; calling it does the work, from the folder's checkpoint if there is one."""

    def __init__(self, job: Job) -> None:
        self.job, self.config = job, job.config
        self.experiment = build_experiment(job.config)
        self.scenario = self.experiment.scenario
        self.fingerprint = fingerprint(job.config)
        self.checkpoint = Checkpoint.load(job.folder, self.fingerprint)
        self.trajectories = dict(self.checkpoint.trajectories)
        self.saved_at, self.save_took = time.monotonic(), 0.0

    def __call__(self, advance: Advance, signals: StopSignals) -> Mapping[str, bytes]:
        with closing(Board(self.job.folder, self.scenario.horizon, self.checkpoint.event_files)) as self.board:
            try:
                for name in self.experiment.policies:
                    with signals.deferred():
                        self._play(name, advance, signals)
                found = {}
                for name in self.experiment.hindsight.classes:
                    advance(f"best {name} policy in hindsight", 0, None)
                    found[name] = self.experiment.hindsight(name)
            except BaseException:
                with suppress(OSError):  # if the disk is the trouble, the first error says so
                    self._store({})
                raise
            advance("writing the results", 0, None)
            run = self._store(found)
            pictures = {}
            if self.config["figures"]:
                from popctrl.reporting.figures import run_figures

                pictures = run_figures(run)
            if self.config["tensorboard"]:
                self._log_outcome(run, found, pictures)
        return pictures

    def _play(self, name: str, advance: Advance, signals: StopSignals) -> None:
        policy, horizon, before = (self.experiment.policies[name], self.scenario.horizon, self.trajectories.get(name))
        if before is not None and before.steps == horizon:
            return
        if before is not None:
            try:
                policy.load_state_dict(self.checkpoint.policy_state or {})
            except RuntimeError as error:
                raise PopctrlError(
                    f"checkpoint.pt does not fit the policy {name}, whose code must have changed: {error}"
                ) from None
        observers: list[Observer] = []
        if self.config["tensorboard"]:
            baselines = {k: v for k, v in self.trajectories.items() if k != name and name == self.config["policy_name"]}
            observers.append(
                LiveCurves(self.board, name, policy, layout(self.scenario.dynamics, horizon, 1), baselines)
            )
            self.board.restart(name, 1 if before is None else before.steps + 1)

        def keep(so_far: Trajectory) -> None:
            self.trajectories[name] = so_far
            advance(name, so_far.steps, horizon)
            # A large checkpoint is spaced out, so that saving takes at most a tenth of the time.
            due = time.monotonic() - self.saved_at >= max(self.config["checkpoint_seconds"], 10 * self.save_took)
            if due or signals.received or (so_far.steps == horizon and name == self.config["policy_name"]):
                self._save(policy.state_dict() if so_far.steps < horizon else None)
            signals.check()

        try:
            simulate(self.scenario, policy, [*observers, keep], resume=before)
        except SimulationError as error:
            raise PopctrlError(f"{name} stopped. {error} The steps before it are in {self.job.folder}.") from None

    def _save(self, policy_state: dict[str, object] | None) -> None:
        began = time.monotonic()
        Checkpoint(self.trajectories, policy_state, self.board.lengths()).save(self.job.folder, self.fingerprint)
        self.saved_at = time.monotonic()
        self.save_took = self.saved_at - began

    def _store(self, comparators: Mapping[str, Comparator]) -> Run:
        run = as_run(self.config, self.scenario, self.trajectories, comparators)
        write_trajectories(self.job.folder, run)
        self.job.summary |= run.summary
        return replace(run, summary=self.job.summary)

    def _log_outcome(self, run: Run, found: Mapping[str, Comparator], pictures: Mapping[str, bytes]) -> None:
        for name, trajectory in run.trajectories.items():
            self.board.curves(name, {f"regret/{c}": comparator.regret(trajectory) for c, comparator in found.items()})
        outcome = run.summary["policies"][self.config["policy_name"]]
        # TensorBoard sorts the metrics by name and cuts a row's name short, so what matters comes first in both.
        metrics = {
            "total_cost": outcome["total_cost"],
            **{f"total_regret_{c}": v for c, v in outcome["regret"].items()},
        }
        given = {key: run.summary["choices"][key] for key in ("dynamics", "policy")} | run.summary["settings"]
        settings: dict[str, str | float] = {"seed": self.scenario.seed}
        for key in given.keys() - {"figures", "tensorboard", "checkpoint_seconds", "threads"}:
            settings[key] = given[key]
            with suppress(ValueError):
                settings[key] = float(given[key])
        folder = self.job.folder.resolve()
        self.board.hyperparameters(f"{folder.name} in {folder.parent.name}", settings, metrics)
        self.board.figures(pictures)
