"""`popctrl check`."""

from functools import partial

from popctrl.cli.words import Words
from popctrl.config.compose import compose_config
from popctrl.config.settings import Settings
from popctrl.core.errors import PopctrlError, taking_notes


def main(words: Words) -> int:
    settings = Settings.of(compose_config(words.rest, words.config_dirs)[1])

    # A mistake in the config is answered before torch has loaded.
    from popctrl.analysis.check import run_checks
    from popctrl.config.components import dynamics_from, dynamics_spec

    rebuild = partial(dynamics_from, dynamics_spec(settings), horizon=settings.horizon)
    with taking_notes([], print):
        outcomes = dict(run_checks(rebuild(settings.seed), settings.seed, rebuild))
    for name, failure in outcomes.items():
        print(f"{name:<12} {'ok' if failure is None else f'FAILED: {failure}'}")
    if any(outcomes.values()):
        raise PopctrlError(f"dynamics: fails the check of {', '.join(name for name in outcomes if outcomes[name])}.")
    return 0
