"""`popctrl check` tests a dynamics for mass, positivity, batching, determinism, gradients and its rollout."""

from functools import partial

from popctrl.cli.command_line import CommandLine
from popctrl.config.hydra.single_job import compose_config
from popctrl.config.settings import Settings
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import taking_notes


def main(command: CommandLine) -> int:
    settings = Settings.of(compose_config(command.rest, command.config_dirs)[1])

    # A mistake in the config is answered before torch has loaded.
    from popctrl.checker.dynamics import run_checks
    from popctrl.config.builders.components import dynamics_from, dynamics_spec

    rebuild = partial(dynamics_from, settings, dynamics_spec(settings))
    with taking_notes([], print):
        findings = list(run_checks(rebuild(settings.seed), settings.seed, rebuild))
    for found in findings:
        print(f"{found.name:<12} {'' if found.passed else 'FAILED: '}{found.text}")
    if failed := [found.name for found in findings if not found.passed]:
        raise PopctrlError(f"dynamics: fails the check of {', '.join(failed)}.")
    return 0
