"""Suggests the command that a user is likely to want after a job. This module does not import torch."""

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from popctrl.benchmark.scores import Scores
from popctrl.config.catalog import Catalog
from popctrl.config.fitted_values import is_folder_of_a_fit, restoring_overrides
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import Severity
from popctrl.core.shell import as_called, dir_flags, pasteable
from popctrl.storage.configs import Document, leaves, read_config
from popctrl.storage.fitted import FITTED_MODEL, read_fitted_values
from popctrl.storage.folder import ERROR_LOG, jobs_in
from popctrl.storage.summary import Summary

_LONGEST_PLAN = 1000  # steps; a plan to the end takes time of order T^2
_PLANNERS = ("popctrl.Planner", "popctrl.Guarded", "popctrl.DynamicProgramming")
_RANDOM = [f"popctrl.{name}Disturbance" for name in ("Bernoulli", "Uniform", "Dirichlet")] + ["popctrl.RandomCost"]
_RANDOM += ["popctrl.GPCBandit", "popctrl.GPCSysId"]
_PERIODS_TO_BACKTEST, _WEEK = 13, 7
_FIT_THE_START, _DAILY_STEPS = "fit.initial_state=true", "data.step=1d"


@dataclass(frozen=True)
class NextStep:
    """A suggested command. `purpose` completes the sentence "Next, ...", and `words` begin with the program."""

    purpose: str
    words: Sequence[object]


@dataclass(frozen=True)
class _Job:
    folder: Path
    summary: Summary
    config: Document

    def again(self, added: Sequence[str], verb: str | None = None, without: Sequence[str] = ()) -> list[str]:
        """Return the job's own command under `verb`, with the overrides `added`.

        An override is dropped if its key is, or lies below, one that is in `added` or in `without`.
        """
        words = shlex.split(self.summary.origin.command or "")[1 if self.summary.kind == "run" else 2 :]
        dropped = [*without, *(word.partition("=")[0] for word in added if "=" in word)]

        def is_kept(word: str) -> bool:
            key, equals, _ = word.lstrip("+").partition("=")
            return not (equals and any(f"{key}.".startswith(f"{gone}.") for gone in dropped))

        return ["popctrl", *filter(None, [verb]), *filter(is_kept, words), *added]

    def preset(self) -> Document:
        """Return the settings of the job's `experiment` preset, or nothing if its file can no longer be read."""
        origin = self.summary.origin
        try:
            return Catalog(tuple(map(Path, origin.config_dirs))).load("experiment", str(origin.choices["experiment"]))
        except PopctrlError:
            return {}


def _benchmark_of_plugin(job: _Job) -> Iterator[NextStep]:
    """Suggest the benchmark for a user's policy or optimizer, unless it may be made for a model of the user's own."""
    is_own = {
        key: not str(job.config[key].get("_target_")).startswith("popctrl.")
        for key in ("policy", "optimizer", "dynamics")
    }
    origin, groups = job.summary.origin, [key for key in ("policy", "optimizer") if is_own[key]]
    if groups and not is_own["dynamics"] and all(origin.choices.get(key) for key in groups):
        typed = {key: text for key, text in origin.settings.items() if key.partition(".")[0] in ("policy", "optimizer")}
        words = [f"{key}={text}" for key, text in ({key: origin.choices[key] for key in groups} | typed).items()]
        command = ["popctrl", "benchmark", "--quick", *dir_flags(origin.config_dirs), *words]
        yield NextStep("rank it beside popctrl's policies on other problems", command)


def _after_a_run(job: _Job) -> Iterator[NextStep]:
    results, config = job.summary.results, job.config
    assert results is not None
    yield from _benchmark_of_plugin(job)
    specs = config.get("baseline_configs", {}) | {results.policy: config["policy"]}
    has_planner = any(specs.get(name, {}).get("_target_") in _PLANNERS for name in results.policies)
    if not has_planner and config.get("feedback") != "bandit" and results.horizon <= _LONGEST_PLAN:
        # Settings of the main policy would be lost on a baseline, and the planner would refuse them.
        has_settings = "policy" in job.preset() or any(key.startswith("policy.") for key in job.summary.origin.settings)
        words = ["baselines=[planner]"] if has_settings else ["policy=planner", f"baselines=[{results.policy}]"]
        if config["policy"].get("_target_") == "popctrl.Rule":
            yield NextStep("see what the rule loses against a planner", job.again(["baselines=[mpc]"]))
        else:
            yield NextStep("try the planner, which needs no tuning and usually costs less", job.again(words))
    if results.replicates == 1 and (results.population or any(leaf in _RANDOM for leaf in leaves(config).values())):
        yield NextStep("see how much of this was luck", job.again(["replicates=20"]))
    if results.policy == "planner" and not config["policy"].get("nominal_cost") and "mpc" not in results.policies:
        purpose = "compare mpc, which is told the cost in advance, while the planner's first decision is blind"
        yield NextStep(purpose, job.again(["baselines=[mpc]"]))
    if "open_loop" not in results.comparators and results.horizon <= _LONGEST_PLAN:
        purpose = "see how far this is from the best plan of all"
        if results.noisy_parameters or any(leaf in _RANDOM for leaf in leaves(config.get("disturbance", {})).values()):
            purpose = "compare it with a plan that knows the random draws in advance, as no policy can"
        yield NextStep(purpose, job.again(["comparators=[open_loop]"]))
    yield from after_any(job.folder)


def _drift(job: _Job) -> list[str]:
    """Return the override that lets the fitted parameters drift, unless the job names some, or a beta will anyway."""
    assert job.summary.fit is not None
    guesses = {key.rpartition(".")[2]: value for key, value in leaves(job.config["dynamics"]).items()}
    names = [
        name for name in job.summary.fit.parameters if isinstance(guesses.get(name), int | float) and guesses[name]
    ]
    is_chosen = "beta" in guesses or (job.config.get("estimator") or {}).get("drift") is not None
    return [f"estimator.drift=[{','.join(names)}]"] if names and not is_chosen else []


def _after_a_fit(job: _Job) -> Iterator[NextStep]:
    fit, model, of_a_fit = job.summary.fit, job.folder / FITTED_MODEL, ["fit", "initial_state", "data.gamma"]
    assert fit is not None
    critical = " ".join(each.text for each in job.summary.notes if each.severity is Severity.CRITICAL)
    if _DAILY_STEPS in critical and re.fullmatch(r"\d+(d|w|mo)", fit.step or "") and fit.step != "1d":
        yield NextStep("if the model's rates are daily, fit it with steps of a day", job.again([_DAILY_STEPS], "fit"))
    if _FIT_THE_START in critical:
        yield NextStep("as this curve misses the data, fit its start too", job.again([_FIT_THE_START], "fit"))
    if fit.misfit:
        purpose = "as this curve misses the data, let an estimator follow the counts instead, and ask for a plan"
        yield NextStep(purpose, [*job.again([], "advise", of_a_fit), "observation=reports", *_drift(job)])
    if fit.use is not None and model.exists():
        restoring = restoring_overrides(read_fitted_values(model), job.preset())
        command = _without_fits(job.again(["dynamics=fitted", *restoring], "advise", [*of_a_fit, "observation"]))
        place = command.index("dynamics=fitted")
        purpose = "ask this model for a plan, with `cost` set to what matters to you"
        yield NextStep(purpose, [*command[:place], *dir_flags([job.folder]), *command[place:]])


def _without_fits(words: Sequence[str]) -> list[str]:
    """Return a command without the config folders of earlier fits, whose models would shadow that of a new one."""
    flags = [k for k, word in enumerate(words) if word == "--config-dir" and is_folder_of_a_fit(words[k + 1])]
    return [word for k, word in enumerate(words) if k not in flags and k - 1 not in flags]


def _after_advice(job: _Job) -> Iterator[NextStep]:
    results = job.summary.results
    assert results is not None and results.advice is not None
    advice = results.advice
    if not advice.now_bands and not job.config["data"]["growing"]:
        has_bands = results.policies[results.policy].expected_cost is not None  # from the model's own noise
        gain = "have the bands doubt today's state too" if has_bands else "get bands"
        yield NextStep(f"take the counts as noisy, and {gain}", job.again(["observation=reports"], "advise"))
    if advice.steps_recorded >= _PERIODS_TO_BACKTEST * (_WEEK if advice.step == "1d" else 1):
        purpose = "see how well such forecasts would have done so far"
        yield NextStep(
            purpose, job.again([], "backtest", ["cost", "limits", "policy", "horizon", "alternatives", "forecasts"])
        )
    purpose = "see whether the first decision stays the same when the plan looks further ahead"
    yield NextStep(purpose, job.again([f"horizon={2 * results.horizon}"], "advise"))


def _after_a_backtest(job: _Job) -> Iterator[NextStep]:
    yield NextStep("ask for a plan, with `cost` set to what matters to you", job.again([], "advise", ["backtest"]))


_AFTER = {"run": _after_a_run, "fit": _after_a_fit, "advise": _after_advice, "backtest": _after_a_backtest}


def after_any(folder: Path) -> Iterator[NextStep]:
    """Yield the suggestions that suit any folder, whether it holds one job or a sweep."""
    if any(folder.glob("**/tb")):
        yield NextStep("look at every curve", ["tensorboard", "--logdir", folder])
    if job := min(jobs_in(folder), default=None):
        yield NextStep("see one of its jobs in full", ["popctrl", "report", job])


def after_a_benchmark(folder: Path, scores: Scores) -> Iterator[NextStep]:
    """Yield the suggestions for a benchmark. A command that repeats it names its folder, to keep the finished jobs."""
    words = [word for word in shlex.split(scores.plan.command) if not word.startswith("hydra.sweep.dir=")]
    again = [*words, f"hydra.sweep.dir={folder.as_posix()}"]
    for _, _, job in scores.failures():
        purpose = f"read {folder / job.name / ERROR_LOG}, and try that job alone"
        yield NextStep(purpose, shlex.split(job.summary.origin.command or ""))
    if scores.pending:
        yield NextStep("finish it", again)
    if "--quick" in again:
        yield NextStep("run it in full", [word for word in again if word != "--quick"])
    for label in scores.plan.candidates:
        if played := [problem for problem in scores.problems if label in problem.scores]:
            worst = max(played, key=lambda problem: problem.place(label))
            job_folder = folder / worst.scores[label].job.name
            yield NextStep(
                f"see what {label} does on {worst.name}, where it places lowest", ["popctrl", "report", job_folder]
            )
    yield from after_any(folder)


def after_job(folder: Path, summary: Summary) -> Iterator[NextStep]:
    """Yield the suggestions for a job, the most useful first. A job from Python has no command to build on."""
    if summary.origin.command is None:
        return after_any(folder)
    if summary.status != "finished":
        return iter([NextStep("finish it", ["popctrl", "resume", *dir_flags(summary.origin.config_dirs), folder])])
    return _AFTER[summary.kind](_Job(folder, summary, read_config(folder)))


def suggest_first(steps: Iterable[NextStep]) -> None:
    """Print the first of `steps`, if there is one, as a command that can be pasted into a shell."""
    if step := next(iter(steps), None):
        program, *words = step.words
        print(f"Next, {step.purpose}:\n  {pasteable([as_called(str(program)), *words])}")
