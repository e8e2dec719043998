"""Hydra's config loader, extended by popctrl's config folders and its simpler overrides."""

import pickle
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.utils import create_config_search_path
from hydra.core.object_type import ObjectType
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from popctrl.config import reference_curves
from popctrl.config.catalog import GROUPS, Catalog, quoting_hint
from popctrl.config.hydra.invocation import Invocation, unresolved
from popctrl.config.hydra.overrides import expanded, parse, parse_all
from popctrl.config.hydra.resolve import as_current, missing_header
from popctrl.config.hydra.task import sweep_job
from popctrl.config.settings import KEYS, OF_VERBS, SECTIONS
from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.core.progress import Stage, during
from popctrl.reporting.figures import formats
from popctrl.storage.files import slug

_NO_HELP = re.compile("HYDRA_FULL_ERROR|reference_type=|object_type=")
_MISPLACED_GROUP = re.compile(r"In 'experiment/(.+?)': Could not override '[\w/]+@experiment\.")
_IN_AN_EXTRA = "Launchers and sweepers come with the extras joblib, slurm and optuna."
_NAMED_BY_VALUES = "."  # the default of hydra.sweep.subdir
_PARSED: dict[tuple[str, str, bytes], bytes] = {}  # pickled, as Hydra changes the configs that it is given


@contextmanager
def translating_hydra_errors(catalog: Catalog) -> Iterator[None]:
    """Turn Hydra's errors within the block into errors that name the key and the remedy."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if not group:
            raise PopctrlError(str(error).partition("Config search path")[0].strip()) from None
        elsewhere = _IN_AN_EXTRA if group.startswith("hydra") else catalog.folder_hint(group, name)
        raise SettingError(group, f"{name!r} is unknown. {suggest(name, error.options or [], elsewhere)}") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        if preset := _MISPLACED_GROUP.match(str(error)):
            raise missing_header(preset[1]) from None
        lines = [line for cause in (error, error.__cause__) if cause for line in str(cause).splitlines()[:4]]
        helpful = "\n".join(line for line in lines if not _NO_HELP.search(line))
        raise PopctrlError(helpful + quoting_hint(error)) from None


class _Repository(ConfigRepository):
    def load_config(self, config_path: str) -> ConfigResult | None:
        """Parse each of popctrl's and Hydra's own files once for each text that it has, and not twice for each job."""
        source = self._find_object_source(config_path, ObjectType.CONFIG)
        if source is None or source.path not in ("popctrl.conf", "hydra.conf"):
            return super().load_config(config_path)
        file = files(source.path) / f"{config_path.removesuffix('.yaml')}.yaml"
        key = source.provider, config_path, file.read_bytes()
        if key not in _PARSED:
            _PARSED[key] = pickle.dumps(super().load_config(config_path))
        return pickle.loads(_PARSED[key])

    def group_exists(self, config_path: str) -> bool:
        """Do not take a key for a group just because a folder has its name, as a fit's `figures` does."""
        if config_path in (*KEYS, *SECTIONS):
            return bool(self.get_group_options(config_path))
        return super().group_exists(config_path)


class Loader(ConfigLoaderImpl):
    """Composes the config of every job, in a single run, in a sweep, and for `popctrl.compose`."""

    def __init__(self, invocation: Invocation) -> None:
        if type(version.getbase()) is object:  # no Hydra application has chosen one
            version.setbase("1.3")
        setup_globals()
        search_path = create_config_search_path("pkg://popctrl.conf")
        for folder in reversed(invocation.catalog.folders[:-1]):
            search_path.prepend("popctrl", f"file://{folder}", anchor=None)
        super().__init__(search_path)
        self.repository = _Repository(search_path)
        self.invocation = invocation
        self._merged: dict[tuple[str, ...], bytes] = {}  # pickled, which is the fastest way to a copy

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        words = self._expanded(overrides)
        with _quoting(overrides):
            composed = super().load_configuration(config_name, words, run_mode, from_shell, validate_sweep_overrides)
        _restore_typed_overrides(composed.hydra, overrides)
        return composed

    def _expanded(self, overrides: list[str]) -> list[str]:
        keys = [*KEYS, reference_curves.KEY, formats.KEY, "hydra", *{self.invocation.verb} & set(OF_VERBS)]
        return expanded(overrides, keys, self._groups)

    @cached_property
    def _groups(self) -> list[str]:
        """The groups that a user may choose from. Comparators are named in a list, and the verb is its own word."""
        folders = [name for name in self.repository.get_group_options("", None) if name not in ("comparator", "verb")]
        return [name for name in folders if name in GROUPS or self.repository.get_group_options(name)]

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        """Compose the config of one job in a sweep, and name its folder."""
        composed = self._checked_job(master_config, sweep_overrides)
        with as_current(composed):
            folder, name = composed.hydra.sweep.dir, unresolved(composed.hydra.sweep)["subdir"]
            if name == _NAMED_BY_VALUES:
                name = self._job_name(composed, Path(folder))
        # The job's Hydra config outlives its own, which `dir` may refer to.
        composed.hydra.sweep.dir, composed.hydra.sweep.subdir = folder, name
        return composed

    def check_jobs(self, master_config: DictConfig, batch: Sequence[Sequence[str]]) -> None:
        """Refuse a batch with a job that cannot be composed. Naming the folders would only take time."""
        with during(Stage("composing the configs", len(batch))) as stage:
            for overrides in batch:
                self._checked_job(master_config, list(overrides))
                stage.count()

    def _checked_job(self, master_config: DictConfig, overrides: list[str]) -> DictConfig:
        composed = self._compose_job(master_config, overrides)
        if _sweeper_params(composed) != _sweeper_params(master_config):
            raise SettingError(
                "hydra.sweeper.params",
                f"the job `{' '.join(overrides)}` has a sweep of its own, which Hydra cannot run inside another. "
                "Run each such preset by itself; they may share one hydra.sweep.dir.",
            )
        composed.hydra.mode = RunMode.MULTIRUN
        return composed

    def _compose_job(self, master_config: DictConfig, overrides: list[str]) -> DictConfig:
        """Return what Hydra would compose for a job, but merge the files only once for each choice of options.

        Hydra sets values only after it has merged the files, so jobs that differ in values alone share that work.
        """
        if master_config.hydra.searchpath:  # it may hold groups that `self.repository` does not know
            return super().load_sweep_config(master_config, overrides)
        words = self._expanded(overrides)
        values = [word for word in words if self._sets_a_value(word)]
        choices = tuple(word for word in words if word not in values)
        if choices not in self._merged:
            everywhere, name = unresolved(master_config.hydra.overrides.hydra), master_config.hydra.job.config_name
            with _quoting(overrides):
                merged = super().load_configuration(name, [*everywhere, *choices], RunMode.RUN)
            try:
                self._merged[choices] = pickle.dumps(merged)
            except (pickle.PicklingError, AttributeError):  # a schema's class is local, or a launcher's worker's copy
                return super().load_sweep_config(master_config, overrides)
        composed = pickle.loads(self._merged[choices])
        with _quoting(overrides):
            self._apply_overrides_to_config(parse_all(values), composed)
        _restore_typed_overrides(composed.hydra, overrides)
        OmegaConf.copy_cache(master_config, composed)  # so that all jobs have the same ${now:...}
        return composed

    def _sets_a_value(self, word: str) -> bool:
        """Return whether an override sets or deletes one of the job's values, and does not choose an option."""
        override = parse(word)
        if override is None or override.is_sweep_override() or override.is_hydra_override():
            return False
        return isinstance(override.value(), dict) or not self.repository.group_exists(override.key_or_group)

    def _job_name(self, composed: DictConfig, sweep: Path) -> str:
        """Return a folder name of the swept values and the config's fingerprint, by which a later sweep finds it."""
        summary = sweep_job(self.invocation, composed, sweep)[0].summary
        origin, ending = summary.origin, f"-{str(summary.fingerprint)[:8]}"
        words = [f"{key.rpartition('.')[2]}={_unquoted(origin.settings[key])[:20]}" for key in origin.swept]
        return next((path.name for path in sweep.glob(f"*{ending}")), slug("_".join(words) or "job") + ending)


def _unquoted(value: str) -> str:
    return value[1:-1] if value[:1] == value[-1:] == "'" else value


@contextmanager
def _quoting(overrides: list[str]) -> Iterator[None]:
    """Add the overrides to a `ValueError` of the block, as for a number in the place of an option's name."""
    try:
        yield
    except ValueError as error:
        raise PopctrlError(f"{error} (in {' '.join(overrides)[:200]})") from None


def _sweeper_params(composed: DictConfig) -> Any:
    return unresolved(composed.hydra.sweeper).get("params") or None


def _restore_typed_overrides(hydra: DictConfig, overrides: list[str]) -> None:
    """Put the overrides back as they were typed, so that reports and folder names lack what `expanded` added."""
    task = [override for override in parse_all(overrides) if not override.is_hydra_override()]
    style = hydra.job.config.override_dirname
    hydra.overrides.task = [override.input_line for override in task]
    hydra.job.override_dirname = get_overrides_dirname(task, style.exclude_keys, style.item_sep, style.kv_sep)
