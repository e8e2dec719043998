"""`popctrl check` tests the dynamics, and also the cost and the policy where they hold a user's code or formulas."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from popctrl.cli.command_line import CommandLine
from popctrl.config.hints import adding_hints
from popctrl.config.hydra.single_job import compose_config
from popctrl.config.settings import Settings
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import taking_notes
from popctrl.core.progress import Stage, during
from popctrl.storage.configs import leaves
from popctrl.storage.plugin_code import target_modules

if TYPE_CHECKING:
    from popctrl.checker.findings import Finding

_HORIZON = 30  # for a config that leaves the horizon to a table


def main(command: CommandLine) -> int:
    if flag := next((word for word in command.rest if word.startswith("-")), None):
        raise PopctrlError(f"{flag}: `popctrl check` takes the keys of a run, and no flag but --config-dir.")
    origin, config = compose_config(command.rest, command.config_dirs)
    settings = Settings.of(config)

    # A mistake in the config is answered before torch has loaded.
    from popctrl.config.builders import unused_keys

    with taking_notes([], print), adding_hints(origin, config):
        unused_keys.warn_of(unused_keys.by_check(origin), origin)
        findings = _findings(settings)
    width = max(12, *(len(found.name) for found in findings))
    for found in findings:
        print(f"{found.name:<{width}} {'' if found.passed else 'FAILED: '}{found.text}")
    if failed := [found.name for found in findings if not found.passed]:
        subject = failed[0].partition(" ")[0] if " " in failed[0] else "dynamics"
        raise PopctrlError(f"{subject}: fails the check of {', '.join(failed)}.")
    return 0


def _made(subject: str, checks: Iterable["Finding"]) -> list["Finding"]:
    """Make the checks, each of which runs when its finding is asked for, and count them as progress."""
    found = []
    with during(Stage(f"the {subject}", wording="after {done} checks")) as stage:
        for finding in checks:
            found.append(finding)
            stage.count()
    return found


def _findings(settings: Settings) -> list["Finding"]:
    from popctrl.checker import costs, dynamics, policies
    from popctrl.config.builders import components
    from popctrl.core.randomness import seeded
    from popctrl.simulation.scenario import Scenario

    seed, horizon = settings.seed, settings.horizon or _HORIZON
    rebuild = partial(components.dynamics_from, settings, components.dynamics_spec(settings))
    found = _made("dynamics", dynamics.run_checks(model := rebuild(seed), seed, rebuild))
    has_own_cost = bool(target_modules(settings.cost)) or "popctrl.FormulaCost" in leaves(settings.cost).values()
    has_own_policy = bool(target_modules({"policy": settings.policy, "optimizer": settings.optimizer}))
    if has_own_cost or has_own_policy:
        cost = components.build_cost(settings, model, horizon)
        found += _made("cost", costs.run_checks(cost, model, seed)) if has_own_cost else []
        if has_own_policy and all(each.passed for each in found):
            counts_people = settings.data.path is not None and "people" in repr(settings.limits).lower()
            records = components.build_records(settings, model) if counts_people else None
            limits = components.build_limits(settings, model, records)
            policy = components.build_policy(settings, settings.policy_name, model, horizon, limits)
            reports = None if policy.reads_state else components.build_reports(settings)
            with seeded(seed, "check"):
                options: dict[str, Any] = {"initial_state": settings.initial_state, "seed": seed, "limits": limits}
                options["feedback"] = settings.feedback
                options["observation"] = reports if components.is_reported(settings) else None
                found += _made("policy", policies.run_checks(policy, Scenario(model, cost, horizon, **options)))
    return found
