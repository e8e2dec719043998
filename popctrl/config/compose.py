"""`popctrl.compose` builds the command line's experiments from Python. Hydra is imported at the first call."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from popctrl.config.settings import Settings
from popctrl.core.notes import holding_notes

if TYPE_CHECKING:
    from popctrl.experiments.experiment import Experiment


def compose(overrides: Sequence[str] = (), config_dirs: Sequence[str | Path] = ()) -> "Experiment":
    """Return the experiment that `popctrl <overrides>` would run. `config_dirs` stands for `--config-dir`."""
    from popctrl.config.builders.experiment import build_experiment
    from popctrl.config.hints import adding_hints
    from popctrl.config.hydra.single_job import compose_config

    with holding_notes() as notes:
        origin, config = compose_config(overrides, config_dirs)
        with adding_hints(origin, config):
            experiment = build_experiment(Settings.of(config), origin)
    experiment.composed_from(origin, config, notes)
    return experiment
