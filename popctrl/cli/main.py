"""The `popctrl` command. Each verb imports what it needs, so that the light ones answer at once."""

import atexit
import gc
import importlib
import io
import sys
from collections.abc import Sequence

from popctrl import __version__
from popctrl.cli.command_line import VERBS, CommandLine
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import taking_notes
from popctrl.core.progress import Stage
from popctrl.core.progress_display import progress
from popctrl.experiments.failures import explain
from popctrl.experiments.signals import Stopped

_OBJECTS_BETWEEN_COLLECTIONS, _MODULES_WORTH_KEEPING = 100_000, 50
HELP = """\
popctrl: online control of population dynamics.

A policy picks an intervention at each step, then meets a cost and a shock that it could not
foresee. popctrl runs it beside baselines and the best policies in hindsight, prints the totals,
and writes trajectories, figures, TensorBoard events and a report to a folder under outputs/.

Usage
  popctrl [key=value ...]          run one experiment; by default GPC-Simplex on an SIR epidemic
  popctrl -m key=a,b ...           sweep: a job for each combination, then one results.csv
  popctrl list [GROUP]             every component and preset, with its parameters
  popctrl new NAME                 write a model, its config and its tests into the folder NAME, to start from
  popctrl check dynamics=NAME      test a dynamics, and your own cost=NAME and policy=NAME, for usual mistakes
  popctrl fit key=value ...        estimate a model's parameters from a table of counts
  popctrl advise key=value ...     from a table of counts and a cost, a plan by date
  popctrl backtest key=value ...   whether to trust it: forecasts from each past date, against persistence
  popctrl benchmark policy=NAME    rank a policy beside popctrl's own, on a suite of problems
  popctrl resume DIR               finish a run that was stopped
  popctrl report DIR               rebuild the report of any folder; figure_format=pdf adds vector figures
  popctrl reproduce [DIR]          the paper's figures, and whether each of its claims holds

Options
  --config-dir DIR                 a folder of your own components; may be given several times
  --only PART                      with reproduce: just sir, hospital, rps, regret or lower_bounds
  --only PROBLEM, --quick          with benchmark: just a problem such as rps; a few problems, with fewer draws
  --cfg job                        print the config, and run nothing
  --hydra-help                     Hydra's other flags: --info, --config-name, shell completion
  --version, --help

Examples
  popctrl experiment=hospital
  popctrl dynamics.beta=0.3 cost.c3=5 disturbance=bernoulli replicates=20
  popctrl policy=guarded 'policy.policies=[mpc,gpc_simplex]'
  popctrl policy=mpc limits.hold=7 limits.ceiling.I=0.25
  popctrl cost=formula 'cost.running=100 * I^2 + prevention^2' 'inputs.beta=0.3 + 0.1 * cos(time / 58)'
  popctrl policy=mpc population=10000 observation=reports observation.new=[I] observation.delay=7
  popctrl -m cost.c3=1,5,10 seed=0,1,2 disturbance=uniform figures=false
  popctrl --config-dir my_conf dynamics=rumour cost=tracking 'cost.target=[1,0,0]'
  popctrl fit data.path=flu.csv data.population=763 'data.columns={I:ill}' 'fit.parameters=[beta,theta]'
  popctrl fit data.path=weekly.csv data.population=1e6 'data.new={I:cases}' data.step=1d 'fit.parameters=[beta]'
  tensorboard --logdir outputs
"""


def _dispatch(command: CommandLine) -> int:
    if {"-h", "--help"} & set(command.rest) or command.rest == ("help",):
        print(HELP, end="")
        return 0
    if "--version" in command.rest:
        print(f"popctrl {__version__}")
        return 0
    with progress(Stage(f"popctrl {command.verb}".removesuffix(" run"))):
        return int(importlib.import_module(f"popctrl.cli.{VERBS.get(command.verb, 'run')}").main(command))


def _collect_garbage_seldom() -> None:
    """Make the garbage collector run rarely. Call this only in a process that popctrl owns.

    Otherwise, walking through torch's objects during its import and at exit takes a fifth of a run.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    modules = len(sys.modules)

    def keep_imports(phase: str, details: object) -> None:
        """Exempt all objects from collection if many are new modules', which would be walked through in vain."""
        nonlocal modules
        if phase == "start" and len(sys.modules) > modules + _MODULES_WORTH_KEEPING:
            modules = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(keep_imports)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code: 0, 1 after an error, or 128 plus the number of a signal."""
    if arguments is None:
        _collect_garbage_seldom()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        # A job prints and stores its own notes. These are the notes that are raised outside any job.
        with taking_notes([], lambda note: print(note, file=sys.stderr)):
            return _dispatch(CommandLine.parse(sys.argv[1:] if arguments is None else arguments))
    except BrokenPipeError:
        return 1
    except (PopctrlError, OSError) as error:
        print(f"Error: {explain(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        stop = interrupt if isinstance(interrupt, Stopped) else Stopped()
        print(f"Stopped. {stop.advice}".rstrip(), file=sys.stderr)
        return 128 + stop.number
