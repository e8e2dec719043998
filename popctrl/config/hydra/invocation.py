"""The command that the user typed, and the record of it that each job keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hydra.conf import HydraConf
from hydra.types import RunMode
from omegaconf import OmegaConf

from popctrl.config.catalog import CHOSEN_GROUPS, Catalog, describe
from popctrl.config.hydra.overrides import is_sweep, split
from popctrl.core.shell import dir_flags, pasteable
from popctrl.storage.summary import Origin

# Each job's primary config.
ROOTS = {"run": "popctrl", "fit": "popctrl_fit", "advise": "popctrl_advise", "backtest": "popctrl_backtest"}


def unresolved(node: object) -> Any:
    """Return a node of a composed config as plain lists and dicts, with its interpolations left as text."""
    return OmegaConf.to_container(node, resolve=False)


@dataclass(frozen=True)
class Invocation:
    """A command's verb, overrides and config folders, as typed. It is sent to a launcher's workers with each job."""

    verb: str
    overrides: tuple[str, ...]
    config_dirs: tuple[str, ...]
    catalog: Catalog
    config_name: str | None = None
    sweep_command: str | None = None  # of a sweep whose overrides do not spell out its jobs

    @property
    def root(self) -> str:
        """The name of the primary config."""
        return self.config_name or ROOTS[self.verb]

    def command(self, words: Sequence[str]) -> str:
        """Return this command with `words` as its overrides, quoted for a shell."""
        verb = [] if self.verb == "run" else [self.verb]
        name = [] if self.config_name is None else ["--config-name", self.config_name]
        return pasteable(["popctrl", *verb, *name, *dir_flags(self.config_dirs), *words])

    def origin(self, hydra: HydraConf, linked: list[str] | None) -> Origin:
        """Return the origin of the job that has this Hydra config. `linked` lists its interpolated keys."""
        words = unresolved(hydra.overrides.task)
        settings = dict(map(split, words))
        fixed = {split(word)[0] for word in self.overrides if not is_sweep(word)}
        choices = {group: hydra.runtime.choices.get(group) for group in CHOSEN_GROUPS}
        choices = {group: name if isinstance(name, str | None) else list(name) for group, name in choices.items()}
        preset = self.catalog.options("experiment").get(str(choices["experiment"]))
        subject = choices["experiment"] or choices["dynamics"] or self.root
        searched = [word for word in self.overrides if split(word)[0] == "hydra.searchpath"]
        sweep_command = self.sweep_command or self.command(["-m", *self.overrides])
        return Origin(
            title=f"{subject}. {'' if preset is None else describe(preset)}".rstrip(". "),
            command=self.command([*searched, *words]),
            sweep_command=sweep_command if hydra.mode == RunMode.MULTIRUN else None,
            config_dirs=list(self.config_dirs),
            choices=choices,
            settings=settings,
            swept=[key for key in settings if key not in fixed],
            linked=linked,
        )
