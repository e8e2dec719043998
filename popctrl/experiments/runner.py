"""`Runner` does the work of a run: it plays every policy, finds the comparators, and fills the run folder."""

import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, closing, nullcontext, suppress

import torch

from popctrl.core.errors import PopctrlError
from popctrl.core.randomness import global_state, seeded, set_global_state
from popctrl.experiments.job import Job, Pictures
from popctrl.experiments.options import Options
from popctrl.experiments.results.figure_hints import figure_hints
from popctrl.experiments.results.run import as_run
from popctrl.experiments.run_notes import note_runs
from popctrl.experiments.signals import StopSignals
from popctrl.hindsight.comparator import Comparator
from popctrl.hindsight.search import Hindsight
from popctrl.policies.base import Policy
from popctrl.policies.estimated import find_estimated
from popctrl.reporting.tensorboard.board import Board
from popctrl.reporting.tensorboard.live_curves import ESTIMATE, LiveCurves
from popctrl.reporting.tensorboard.live_regret import LiveRegret
from popctrl.reporting.terminal import Advance
from popctrl.simulation.blocks.runner import BLOCK_SECONDS
from popctrl.simulation.consistency import follows
from popctrl.simulation.episode import SimulationError
from popctrl.simulation.loop import online_loop
from popctrl.simulation.observers import BetweenBlocks, BlockObserver, Observer
from popctrl.simulation.trajectory import Trajectory
from popctrl.simulation.tuning.rules import tuned_once
from popctrl.storage.checkpoint import Checkpoint
from popctrl.storage.configs import fingerprint
from popctrl.storage.folder import CHECKPOINT, UnusableCheckpoint
from popctrl.storage.plugin_code import PluginCode
from popctrl.storage.run import Run, load_run, write_trajectories

_SAVING_SHARE = 0.1  # a large checkpoint is spaced out, so that saving takes at most this share of the time


class Runner:
    """A runner reads the folder's checkpoint, if there is one, when it is made. A call then finishes the run."""

    def __init__(self, job: Job, policies: Mapping[str, Policy], hindsight: Hindsight, options: Options) -> None:
        self.job, self.policies, self.hindsight, self.options = job, policies, hindsight, options
        self.scenario = hindsight.scenario
        self.main, *self.baselines = policies
        self.fingerprint = fingerprint(job.config)
        self.checkpoint = Checkpoint.load(job.folder, self.fingerprint)
        self.trajectories = dict(self.checkpoint.trajectories)
        if not all(follows(self.scenario, trajectory) for trajectory in self.trajectories.values()):
            raise UnusableCheckpoint(
                f"The steps in {job.folder / CHECKPOINT} do not follow from this model, cost and shocks: a plugin's "
                "code has changed, or it draws random numbers without a seed."
            )
        self.comparators = dict(self.checkpoint.comparators)
        self.stored_with_checkpoint = len(job.summary.notes), job.code.files()
        self.saved_at, self.save_took = time.monotonic(), 0.0

    def __call__(self, advance: Advance, signals: StopSignals) -> Pictures:
        with closing(Board(self.job.folder, self.scenario.horizon, self.checkpoint.event_files)) as self.board:
            self.regret = LiveRegret(self.board, self.scenario)
            has_live_regret = self.options.tensorboard and self.hindsight.has_constant
            try:
                if has_live_regret and not self._has_played(self.main):
                    advance("best constant control of the steps so far", 0, None)
                    self.regret.prepare()
                # The main policy comes last, so that its curves can show its gap to each baseline.
                for name in (*self.baselines, self.main):
                    with self._tuned(name, advance), signals.deferred(), seeded(self.scenario.seed, f"policy {name}"):
                        self._play(name, advance, signals)
                note_runs(self.scenario, self.policies, self.trajectories)
                runs = [self.trajectories[name] for name in self.policies]
                self.hindsight.begin_also_from([*runs, *self.policies.values()])
                self._search(advance, signals)
            except BaseException:
                with suppress(OSError):  # if the disk is the trouble, the first error says so
                    self._store({})
                raise
            advance("writing the results", 0, None)
            run = self._store({name: self.comparators[name] for name in self.hindsight.names})
            pictures = {}
            if self.options.figures:
                from popctrl.reporting.figures.run import run_figures

                pictures = run_figures(run)
            if has_live_regret:
                self.regret.conclude(run.results)
            if self.options.tensorboard:
                self.board.conclude(
                    run, self.job.summary.origin, self.job.code.modules | self.job.code.files(), pictures
                )
        return pictures

    def repeats_results(self, thoroughly: bool) -> bool:
        """Return whether the finished run in the folder follows from today's model, cost and shocks.

        `thoroughly` also plays the policies again if a plugin is among them, and trusts no plugin's comparator.
        """
        stored, config = load_run(self.job.folder).trajectories, self.job.config
        if not all(follows(self.scenario, trajectory) for trajectory in stored.values()):
            return False
        if thoroughly and PluginCode({key: config.get(key) for key in ("comparators", "comparator_configs")}):
            return False
        of_policies = {key: config.get(key) for key in ("policy", "baseline_configs", "optimizer", "estimator")}
        for name in self.policies.keys() & stored.keys() if thoroughly and PluginCode(of_policies) else ():
            with seeded(self.scenario.seed, f"policy {name}"):
                controls = online_loop(self.scenario, self.policies[name], name=name).controls
            if not torch.allclose(controls, stored[name].controls, rtol=1e-8, atol=1e-10):
                return False
        return True

    def _search(self, advance: Advance, signals: StopSignals) -> None:
        """Find the comparators. A search cannot be saved midway, so a stop keeps those that have ended."""
        self.hindsight.restore(self.comparators)
        try:
            for name in self.hindsight.names:
                advance(f"best {name} policy in hindsight", 0, None)
                self.comparators[name] = self.hindsight[name]
                if self._is_due(signals):
                    self._save(None, signals)
        except KeyboardInterrupt:
            self._save(None, signals)
            raise

    def _tuned(self, name: str, advance: Advance) -> AbstractContextManager[None]:
        """Tune the rules of a policy that is yet to begin. That is done ahead of its run, so that a signal stops it."""
        if name in self.trajectories:
            return nullcontext()
        advance(name, 0, None)
        return tuned_once(self.scenario, self.policies[name], online_loop)

    def _has_played(self, name: str) -> bool:
        return name in self.trajectories and self.trajectories[name].steps == self.scenario.horizon

    def _play(self, name: str, advance: Advance, signals: StopSignals) -> None:
        policy, horizon, before = self.policies[name], self.scenario.horizon, self.trajectories.get(name)
        if self._has_played(name):
            return
        if before is not None:
            self._restore(name)
        advance(name, 0, None)
        observers: list[Observer | BlockObserver] = []
        if self.options.tensorboard:
            rivals = {other: self.trajectories[other] for other in self.baselines if name == self.main}
            observers.append(LiveCurves(self.board, name, policy, self.scenario.dynamics, rivals))
            observers.append(self.regret.observer(name))
            first = 1 if before is None else before.steps + 1
            self.board.restart(name, first)
            if find_estimated(policy):
                self.board.restart(f"{name}{ESTIMATE}", first + 1)

        def keep(so_far: Trajectory) -> None:
            self.trajectories[name] = so_far
            if self._is_due(signals) or (so_far.steps == horizon and name == self.main):
                self._save(policy if so_far.steps < horizon else None, signals)
            signals.check()

        observers.append(keep if self.options.checkpoint_seconds < BLOCK_SECONDS else BetweenBlocks(keep))
        try:
            online_loop(self.scenario, policy, observers, resume=before, name=name)
        except SimulationError as error:
            raise PopctrlError(f"{name} stopped. {error} The steps before it are in {self.job.folder}.") from None

    def _restore(self, name: str) -> None:
        try:
            self.policies[name].load_state_dict(self.checkpoint.policy_state or {})
        except RuntimeError as error:
            raise UnusableCheckpoint(
                f"{CHECKPOINT} does not fit the policy {name}, whose code must have changed: {error}"
            ) from None
        if self.checkpoint.random_state is not None:
            set_global_state(self.checkpoint.random_state)

    def _is_due(self, signals: StopSignals) -> bool:
        pause = max(self.options.checkpoint_seconds, self.save_took / _SAVING_SHARE)
        return signals.wants_checkpoint or time.monotonic() - self.saved_at >= pause

    def _save(self, unfinished: Policy | None, signals: StopSignals) -> None:
        began, signals.wants_checkpoint = time.monotonic(), False
        # The steps that are saved now are not played again, so what they noted and read must be stored first.
        if (gathered := (len(self.job.summary.notes), self.job.code.files())) != self.stored_with_checkpoint:
            self.job.store_summary()
            self.stored_with_checkpoint = gathered
        state = None if unfinished is None else unfinished.state_dict()
        checkpoint = Checkpoint(self.trajectories, state, self.board.lengths(), global_state(), self.comparators)
        checkpoint.save(self.job.folder, self.fingerprint)
        self.saved_at = time.monotonic()
        self.save_took = self.saved_at - began

    def _store(self, comparators: Mapping[str, Comparator]) -> Run:
        hints = figure_hints(self.scenario, self.options.moving_average, self.job.summary.origin.reference_curve)
        run = as_run(self.job.config, self.scenario, self.main, self.trajectories, comparators, hints)
        write_trajectories(self.job.folder, run)
        self.job.summary.results = run.results
        return run
