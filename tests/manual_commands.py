"""Runs the shell commands of the manual's pages."""

import json
import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from support import write

# These set up the environment or run the tests themselves, so `.ci/run` and `.ci/check-install` run them.
SETTING_UP = re.compile(r"make (test|lint|docs)\b|source \.venv/bin/activate|pip install |python3? -m (venv|build)\b")
# The programs of a cluster of one machine, which runs the tasks of an array one after another.
SLURM = {
    "sbatch": """
tasks=$(seq 0 "$(sed -n 's/^#SBATCH --array=0-\\([0-9]*\\).*/\\1/p' "$1")") script=$(cat "$1")
for task in $tasks; do
  SLURM_JOB_ID=7 SLURM_ARRAY_JOB_ID=7 SLURM_ARRAY_TASK_ID=$task bash -c "$script"
  echo "7_$task|COMPLETED|here" >>"$0.ended"
done >"$0.log" 2>&1 &
echo Submitted batch job 7
""",
    "srun": 'while [ "$2" != -u ]; do shift; done; exec "$@"',
    "sacct": 'echo "JobID|State|NodeList"; cat "${0%/*}/sbatch.ended" 2>/dev/null; true',
}


def run_block(body, cli, monkeypatch):
    """Run each line, and return all that was printed. A line whose comment says `is refused` must fail."""
    printed = ""
    for line in body.replace("\\\n", " ").splitlines():
        line = re.sub(r'^make run(?: ARGS="(.*)")?', r"popctrl \1", line)
        program, *words = shlex.split(line, comments=True) or [None]
        if program is None or SETTING_UP.match(line):
            continue
        if "hydra/launcher=slurm" in words:
            _install_slurm(monkeypatch)
        if program == "popctrl":
            outcome = cli("", *words, fails=bool(re.search(r" # .*is refused", line)))
            printed += outcome.out + outcome.err
        elif program == "tensorboard":
            assert _runs_on_the_board(words), f"{line} shows no run."
        else:
            printed += _output_of(program, words)
    return printed


def _output_of(program, words):
    known = {"python": [sys.executable], "pytest": [sys.executable, "-m", "pytest"]}
    assert program in (*known, "cat", "head", "tail", "ls", "cp", "mkdir"), f"The tests cannot run {program}."
    outcome = subprocess.run([*known.get(program, [program]), *words], capture_output=True, text=True, timeout=900)
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr
    return outcome.stdout


def _install_slurm(monkeypatch):
    for name, code in SLURM.items():
        write(Path("slurm", name), f"#!/usr/bin/env bash\n{code}\n").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('slurm').resolve()}{os.pathsep}{os.environ['PATH']}")


def _runs_on_the_board(words):
    """Start TensorBoard on a free port of this machine, and return the runs that it lists."""
    command = [sys.executable, "-m", "tensorboard.main", *words, "--host=127.0.0.1", "--port=0", "--load_fast=false"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(found[0] for line in server.stderr if (found := re.search(r"http://127\S+/", line)))
            for _ in range(300):
                with build_opener(ProxyHandler({})).open(f"{address}data/runs") as answer:
                    if runs := json.load(answer):
                        return runs
                time.sleep(0.1)
            return []
        finally:
            server.kill()
