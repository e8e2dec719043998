"""From a command line to its jobs, through Hydra's launchers and sweepers."""

import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import setup_globals
from omegaconf import DictConfig, OmegaConf

from popctrl.cli.catalog import GROUPS, Catalog, describe
from popctrl.cli.composition import ROOTS, fingerprint, for_hydra, plain_config, quoted, searching, split
from popctrl.cli.execution import dir_flags, job_folder, report_sweep, run_alone, run_in_sweep
from popctrl.cli.job import Job, Stopped
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.reporting import folder as folders


@dataclass(frozen=True)
class Launch:
    """A command line. It travels with each job to the launcher's workers."""

    verb: str
    overrides: tuple[str, ...]
    flags: tuple[str, ...]
    config_dirs: tuple[str, ...]
    catalog: Catalog
    swept: tuple[str, ...] = ()

    @property
    def is_sweep(self) -> bool:
        return bool({"-m", "--multirun"} & set(self.flags)) or "hydra.mode=MULTIRUN" in self.overrides

    def command(self, overrides: Sequence[str], sweep: bool = False) -> str:
        flags = [flag for flag in self.flags if sweep or flag not in ("-m", "--multirun")]
        verb = [self.verb] * (self.verb != "run")
        return shlex.join(["popctrl", *verb, *flags, *dir_flags(self.config_dirs), *overrides])

    def _summary(self) -> folders.Summary:
        hydra_config = HydraConfig.get()
        # `for_hydra` clears a mapping before it sets it: of a key given twice, the last counts.
        as_typed: Any = OmegaConf.to_container(hydra_config.overrides.task, resolve=False)
        latest = {split(word)[0]: word.removeprefix("++") for word in as_typed}
        settings = {key: split(word)[1] for key, word in latest.items()}
        choices = {group: hydra_config.runtime.choices.get(group) for group in GROUPS}
        fixed = {split(word)[0] for word in self.overrides} - set(self.swept)
        presets = self.catalog.options("experiment")
        about = f". {describe(presets[choices['experiment']])}" if choices["experiment"] in presets else ""
        return {
            "kind": self.verb,
            "status": "starting",
            "title": f"{choices['experiment'] or choices['dynamics']}{about}".rstrip(". "),
            "command": self.command(list(latest.values())),
            "sweep_command": self.command(self.overrides, sweep=True) if self.is_sweep else None,
            "config_dirs": list(self.config_dirs),
            "choices": choices,
            "settings": settings,
            "swept": [key for key in settings if key not in fixed],
        }

    def __call__(self, composed: DictConfig) -> float:
        """Run one job, and return what a sweeper should minimise."""
        summary, folder = self._summary(), Path(HydraConfig.get().runtime.output_dir)
        self.catalog.make_importable()
        refusal = None
        try:
            config = plain_config(self.verb, composed, self.catalog, summary["choices"]["policy"] or "policy")
        except PopctrlError as error:
            if not self.is_sweep:
                raise
            config, refusal = {"settings": summary["settings"]}, error
        if not self.is_sweep:
            return run_alone(Job(_short(folder), config, summary))
        summary["fingerprint"] = fingerprint(config)
        if HydraConfig.get().sweep.subdir == ".":
            folder = job_folder(folder, summary)
        return run_in_sweep(Job(folder, config, summary, quiet=True), refusal)


def _short(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def start(launch: Launch) -> int:
    """Hand the command line to Hydra. Returns the exit code."""
    overrides, swept = for_hydra(launch.verb, launch.overrides)
    if swept and not launch.is_sweep:
        raise SettingError(swept[0], "got several values. Add -m to sweep over them, or write a list as [a,b].")
    launch = replace(launch, swept=tuple(swept))
    key, unused = ("hydra.sweep.dir", "hydra.run.dir") if launch.is_sweep else ("hydra.run.dir", "hydra.sweep.dir")
    given = dict(map(split, launch.overrides))
    if unused in given and key not in given:
        raise SettingError(unused, f"has no effect {'in a sweep' if launch.is_sweep else 'without -m'}. Use {key}.")
    subject = "sweep" if launch.is_sweep else given.get("experiment") or given.get("dynamics") or "sir"
    name = subject if launch.verb == "run" else f"{launch.verb}_{subject}"
    with searching(launch.catalog):
        folder = _named_folder(given[key]) if key in given else folders.claim_new(name)
    existed = key in given and folder.exists()
    if launch.is_sweep and (folder / "summary.json").exists():
        raise SettingError(key, f"{folder} holds a single run, which a sweep never overwrites. Choose another folder.")
    overrides = [word for word in overrides if split(word)[0] != key] + [f"{key}={quoted(str(folder))}"]

    failures = []

    def task(composed: DictConfig) -> float:
        return launch(composed)

    def lone_task(composed: DictConfig) -> None:
        try:
            launch(composed)
        except (PopctrlError, OSError) as error:  # Hydra would print a line of its own above it
            failures.append(error)

    # HYDRA_FULL_ERROR has Hydra raise an error to us, where it would print a traceback and exit.
    with (
        patch.object(sys, "argv", ["popctrl", *launch.flags, *overrides]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        searching(launch.catalog),
    ):
        try:
            hydra.main("pkg://popctrl.conf", ROOTS[launch.verb], version_base="1.3")(
                task if launch.is_sweep else lone_task
            )()
            if failures:
                raise failures[0]
        except Stopped as stop:
            if launch.is_sweep:
                stop.advice = f"Run the same command with {key}={folder} to go on."
            raise
        finally:
            if not existed:
                folders.remove_if_empty(folder)
    return int(report_sweep(folder) > 0) if launch.is_sweep and folder.exists() else 0


def _named_folder(value: str) -> Path:
    """The folder that an override names, with resolvers such as `${now:...}` applied."""
    setup_globals()
    literal = value if value.startswith(("'", '"')) else quoted(value)
    text = OverridesParser.create().parse_override(f"folder={literal}").value()
    return Path(OmegaConf.create({"folder": str(text)}).folder).expanduser()
