"""The `popctrl` command. Each verb imports what it needs, so that the light ones answer at once."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from popctrl import __version__
from popctrl.core import validate
from popctrl.core.errors import PopctrlError, suggest

HELP = """\
popctrl: online control of population dynamics.

A policy picks an intervention at each step, then meets a cost and a shock that it could not
foresee. popctrl runs it beside baselines and the best policies in hindsight, prints the totals,
and writes trajectories, figures, TensorBoard events and a report to a folder under outputs/.

Usage
  popctrl [key=value ...]          run one experiment; by default GPC-Simplex on an SIR epidemic
  popctrl -m key=a,b ...           sweep: a job for each combination, then one results.csv
  popctrl list [GROUP]             every component and preset, with its parameters
  popctrl check dynamics=NAME      test a dynamics: mass, positivity, batching, determinism, gradients
  popctrl fit key=value ...        estimate a model's parameters from a table of counts
  popctrl advise key=value ...     from a table of counts and a cost, the next control
  popctrl resume DIR               finish a run that was stopped
  popctrl report DIR               rebuild the report of a run or a sweep
  popctrl reproduce [DIR]          the paper's figures, and whether each of its claims holds

Options
  --config-dir DIR                 a folder of your own components; may be given several times
  --only PART                      with reproduce: just sir, hospital, rps, regret or lower_bounds
  --cfg job                        print the config, and run nothing
  --version, --help

Examples
  popctrl experiment=hospital
  popctrl dynamics.beta=0.3 cost.c3=5 disturbance=bernoulli replicates=20
  popctrl policy=planner limits.ceiling.I=0.2 limits.budget=60
  popctrl -m cost.c3=1,5,10 seed=0,1,2 disturbance=uniform figures=false
  popctrl --config-dir my_conf dynamics=rumour cost=tracking 'cost.target=[1,0,0]'
  popctrl fit data.path=flu.csv data.population=763 'data.columns={I:ill}' 'fit.parameters=[beta,theta]'
  tensorboard --logdir outputs
"""

VERBS = ("list", "check", "fit", "advise", "resume", "report", "reproduce")
_HYDRA_FLAGS = {
    "-m": 0,
    "--multirun": 0,
    "--resolve": 0,
    "--cfg": 1,
    "-c": 1,
    "--package": 1,
    "-p": 1,
    "--config-name": 1,
    "-cn": 1,
}


def _one_folder(verb: str, words: Sequence[str]) -> Path:
    if len(words) != 1:
        raise PopctrlError(f"`popctrl {verb}` takes one folder, as in `popctrl {verb} outputs/NAME`.")
    return Path(words[0])


def _list(words: Sequence[str], config_dirs: Sequence[str]) -> int:
    from popctrl.cli.catalog import GROUPS, Catalog, listing

    print(listing(Catalog.discover(config_dirs), [validate.choice("list", word, GROUPS) for word in words] or GROUPS))
    return 0


def _check(words: Sequence[str], config_dirs: Sequence[str]) -> int:
    from popctrl.cli.catalog import Catalog
    from popctrl.cli.composition import compose

    catalog = Catalog.discover(config_dirs)
    catalog.make_importable()
    config = compose(words, catalog)

    from popctrl.analysis.check import run_checks
    from popctrl.cli.build import build_dynamics, prepare

    prepare(config)
    outcomes = dict(run_checks(build_dynamics(config), config["seed"]))
    for name, failure in outcomes.items():
        print(f"{name:<12} {'ok' if failure is None else f'FAILED: {failure}'}")
    if any(outcomes.values()):
        raise PopctrlError(f"dynamics: fails the check of {', '.join(name for name in outcomes if outcomes[name])}.")
    return 0


def _report(folder: Path) -> int:
    from popctrl.cli.execution import report_sweep, show_outcome
    from popctrl.reporting.folder import read_summary
    from popctrl.reporting.page import write_report

    if not (folder / "summary.json").exists():
        report_sweep(folder)
        return 0
    summary = read_summary(folder)
    order = ["cost", "control", "population", "regret", "ternary", "fit", "projection"]
    pictures = {name: path.read_bytes() for name in order if (path := folder / "figures" / f"{name}.png").exists()}
    if not pictures and summary["kind"] == "run" and summary.get("policies"):
        from popctrl.reporting.figures import run_figures
        from popctrl.reporting.stored import load_run

        pictures = run_figures(load_run(folder))
    write_report(folder, summary, pictures)
    show_outcome(folder, summary)
    return 0


def _reproduce(words: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("popctrl reproduce", add_help=False)
    parser.add_argument("folder", nargs="?", type=lambda word: Path(word.removeprefix("hydra.run.dir=")))
    parser.add_argument("--only", action="append", default=[])
    options = parser.parse_args(words)
    if "=" in str(options.folder):
        raise PopctrlError(f"{options.folder}: `popctrl reproduce` takes no settings, as it runs the paper's own.")

    from popctrl.cli.reproduce import reproduce

    reproduce(options.folder, options.only)
    return 0


def _launch(verb: str, words: Sequence[str], config_dirs: Sequence[str]) -> int:
    from popctrl.cli.catalog import Catalog
    from popctrl.cli.launch import Launch, start

    flags, overrides, rest = [], [], list(words)
    while rest:
        word = rest.pop(0)
        if word.startswith("-"):
            count = _HYDRA_FLAGS[validate.choice("option", word.partition("=")[0], _HYDRA_FLAGS)] - ("=" in word)
            flags += [word, *rest[:count]]
            del rest[:count]
        elif "=" in word or word.startswith("~"):
            overrides.append(word)
        else:
            raise PopctrlError(f"{word!r} is neither a verb nor a key=value. {suggest(word, VERBS)}")
    return start(Launch(verb, tuple(overrides), tuple(flags), tuple(config_dirs), Catalog.discover(config_dirs)))


def _dispatch(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("popctrl", add_help=False, allow_abbrev=False, usage="see popctrl --help")
    parser.add_argument("--config-dir", "-cd", action="append", default=[])
    # argparse would take Hydra's -c for the start of -cd.
    options, words = parser.parse_known_args(["--cfg" if word == "-c" else word for word in arguments])
    if {"-h", "--help"} & set(words) or words == ["help"]:
        print(HELP, end="")
        return 0
    if "--version" in words:
        print(f"popctrl {__version__}")
        return 0
    verb = next((word for word in words[:2] if word in VERBS), "run")
    if verb != "run":
        words.remove(verb)
    if verb == "list":
        return _list(words, options.config_dir)
    if verb == "check":
        return _check(words, options.config_dir)
    if verb == "report":
        return _report(_one_folder(verb, words))
    if verb == "resume":
        from popctrl.cli.execution import resume

        resume(_one_folder(verb, words), options.config_dir)
        return 0
    if verb == "reproduce":
        return _reproduce(words)
    return _launch(verb, words, options.config_dir)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit code: 0, 1 after an error, or 128 plus the number of a signal."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _dispatch(sys.argv[1:] if arguments is None else arguments)
    except BrokenPipeError:
        return 1
    except (PopctrlError, OSError) as error:
        from popctrl.cli.job import explain

        print(f"Error: {explain(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        print(f"Stopped. {getattr(stop, 'advice', '')}".rstrip(), file=sys.stderr)
        return 128 + getattr(stop, "number", 2)
