"""`popctrl benchmark` runs a policy through the suite, as a sweep, and ranks it beside popctrl's own."""

import argparse
from pathlib import Path

from popctrl.benchmark.request import Request
from popctrl.benchmark.suite import load_suite
from popctrl.cli.command_line import CommandLine
from popctrl.cli.report import show_benchmark, without_figure_format
from popctrl.config.hydra import flags
from popctrl.config.hydra.launch import JobList, launch
from popctrl.core.errors import SettingError
from popctrl.core.shell import dir_flags, pasteable
from popctrl.storage.benchmark import Plan, holds_benchmark, write_plan
from popctrl.storage.folder import jobs_in


def _options(command: CommandLine) -> argparse.Namespace:
    parser = command.parser("The flags of `popctrl benchmark` are --quick, --only and --config-dir.")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", action="append", default=[])
    parser.add_argument("--multirun", "-m", action="store_true")  # a benchmark is a sweep anyway
    return parser.parse_intermixed_args(command.rest)


def main(command: CommandLine) -> int:
    options, whole = _options(command), load_suite()
    request, suite = Request.parse(options.overrides), whole.part(options.only, options.quick)
    figure_format = without_figure_format(command)[1] or "png"

    from popctrl.benchmark.planning import JobPlanner  # it loads torch, which a mistake above need not wait for

    planner = JobPlanner(suite, request, command.config_dirs)
    typed = pasteable(["popctrl", "benchmark", *dir_flags(command.config_dirs), *command.rest])
    labels, size = list(request.candidates), len(whole.names)
    plan = Plan(typed, labels, planner.draws, planner.problems, size, suite.shared_marks, figure_format)

    def begin(folder: Path) -> None:
        if not holds_benchmark(folder) and any(jobs_in(folder)):
            problem = f"{folder} holds other jobs, whose report a benchmark would replace. Choose another folder."
            raise SettingError("hydra.sweep.dir", problem)
        write_plan(folder, plan)

    jobs = JobList("benchmark", typed, planner.jobs, begin)
    launched = launch("run", flags.parse(["--multirun", *request.of_hydra]), command.config_dirs, jobs)
    assert launched is not None
    return int(show_benchmark(launched.folders[0]) + launched.failures > 0)
