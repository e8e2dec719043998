"""Composes the config of one job without launching it, for `popctrl.compose` and `popctrl check`."""

from collections.abc import Sequence
from pathlib import Path

from hydra.types import RunMode

from popctrl.config.catalog import Catalog
from popctrl.config.hydra.invocation import Invocation
from popctrl.config.hydra.loader import Loader, translating_hydra_errors
from popctrl.config.hydra.overrides import is_sweep, readable, split
from popctrl.config.hydra.resolve import as_current, resolve
from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import note
from popctrl.storage.configs import Document
from popctrl.storage.summary import Origin


def compose_config(
    overrides: Sequence[str], config_dirs: Sequence[str | Path] = (), catalog: Catalog | None = None
) -> tuple[Origin, Document]:
    """Return the origin and the config of `popctrl <overrides>`. A calling Hydra application is not disturbed."""
    typed = tuple(map(str, validate.sequence("overrides", overrides)))
    folders = tuple(map(str, validate.sequence("config_dirs", config_dirs)))
    invocation = Invocation("run", typed, folders, catalog or Catalog.discover(folders))
    invocation.catalog.make_importable(Path.cwd())
    words = [readable(word) for word in typed]
    for word in filter(is_sweep, words):
        raise SettingError(split(word)[0], "got several values, where one job is composed. Write a list as [a,b].")
    with translating_hydra_errors(invocation.catalog):
        composed = Loader(invocation).load_configuration(invocation.root, words, RunMode.RUN, from_shell=False)
        if composed.hydra.mode == RunMode.MULTIRUN:
            note("This config is a sweep's. One job is composed from it, without hydra.sweeper.params.")
        composed.hydra.mode = RunMode.RUN
        with as_current(composed):
            return resolve(invocation, composed)
