"""What a run writes for TensorBoard: a run of curves for each policy, and one more for its totals.

The policies' runs use the same tags, so that their curves overlay.
"""

import hashlib
import math
import struct
from collections.abc import Mapping
from pathlib import Path

import torch
from tensorboard.compat.proto.summary_pb2 import Summary

from popctrl.reporting.tensorboard.event_files import FILES, OF_A_JOB, EventWriter
from popctrl.storage.configs import as_text, leaves
from popctrl.storage.results.totals import PolicyTotals
from popctrl.storage.run import Run
from popctrl.storage.summary import Origin

_MOST_POINTS = 1000  # TensorBoard itself keeps no more of a curve
_LONGEST_SETTING = 100
_GROUPS = ("experiment", "dynamics", "cost", "disturbance", "policy", "optimizer")
_ALWAYS_TEXT = (*_GROUPS, "baselines", "comparators", "role")
_NO_HPARAMS = ("figures", "tensorboard", "checkpoint_seconds", "threads", "moving_average", "baseline_configs", "draws")


class Board(EventWriter):
    """A `Board` writes the event files of one run folder.

    `kept` gives the length of each file at the last checkpoint. What came later is cut off, so
    that a resumed curve does not double back.
    """

    def __init__(self, folder: Path, horizon: int, kept: Mapping[str, int]) -> None:
        super().__init__(folder / OF_A_JOB)
        self.horizon, self.stride = horizon, -(-horizon // _MOST_POINTS)
        for path in self.root.glob(f"*/{FILES}"):
            length = kept.get(path.relative_to(self.root).as_posix())
            if length is None:
                path.unlink()
            elif path.stat().st_size > length:
                with path.open("r+b") as file:
                    file.truncate(length)

    def is_logged(self, step: int) -> bool:
        return step % self.stride == 0 or step in (1, self.horizon)

    def curves(self, run: str, series: Mapping[str, torch.Tensor]) -> None:
        """Write the mean over replicates of each whole curve in `series`, which are shaped (replicates, steps)."""
        means = {tag: values.mean(0).tolist() for tag, values in series.items()}
        for step in filter(self.is_logged, range(1, self.horizon + 1) if means else ()):
            self.scalars(run, step, {tag: values[step - 1] for tag, values in means.items()})

    def conclude(self, run: Run, origin: Origin, versions: Mapping[str, str], pictures: Mapping[str, bytes]) -> None:
        """Write the regrets, the totals and the figures, which are known only when the run has ended.

        `versions` holds the digests of the plugins' code and files.
        """
        feasible = {name: run.comparators[name] for name in run.results.feasible_comparators}
        for name, trajectory in run.trajectories.items():
            if not run.results.policies[name].keeps_limits:
                continue
            regrets = {f"regret/{c}": (trajectory.costs - best.costs).cumsum(1) for c, best in feasible.items()}
            self.curves(name, regrets)
        for name, totals in run.results.policies.items():
            baseline = None if name == run.results.policy else name
            self._hyperparameters(baseline, _settings(run, origin, baseline), _metrics(totals), versions)
        for name, png in pictures.items():
            width, height = struct.unpack(">II", png[16:24])
            image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
            self.write("totals", 0, summary=Summary(value=[{"tag": f"figures/{name}", "image": image}]))

    def _hyperparameters(
        self,
        baseline: str | None,
        settings: Mapping[str, str | float],
        metrics: Mapping[str, float],
        versions: Mapping[str, str],
    ) -> None:
        """Write a policy's row of the HParams tab. No experiment is declared, so the tab shows every row's columns."""
        from tensorboard.plugins.hparams import summary_v2

        # TensorBoard merges rows of the same name, so the name holds the folder's whole path. It also cuts long names
        # short, so the path is written backwards.
        row = " in ".join(filter(None, [baseline, *reversed(self.root.parent.resolve().parts)]))
        if versions:  # a sweep fills the same folder again after a plugin is edited
            digest = hashlib.sha256(repr(sorted(versions.items())).encode()).hexdigest()[:8]
            row, settings = f"{row} ({digest})", {**settings, "plugins": digest}
        run = "totals" if baseline is None else f"totals_{baseline}"
        self.write(run, 0, summary=summary_v2.hparams_pb(dict(settings), trial_id=row))
        self.scalars(run, self.horizon, metrics)

    def lengths(self) -> dict[str, int]:
        self.flush()
        paths = self.root.glob(f"*/{FILES}")
        return {path.relative_to(self.root).as_posix(): path.stat().st_size for path in paths}


def _metrics(totals: PolicyTotals) -> dict[str, float]:
    """Return a policy's metrics for the HParams tab. TensorBoard sorts them by name, so the total cost comes first."""
    regret = {f"total_regret_{name}": value for name, value in totals.fair_regret.items() if value is not None}
    return {
        "total_cost": totals.total,
        **regret,
        **({"violations": len(totals.violations)} if totals.violations else {}),
    }


def _settings(run: Run, origin: Origin, baseline: str | None) -> dict[str, str | float]:
    """Return the columns of the HParams tab: every key of the config, typed or not, and each group's option.

    A baseline's row has its own settings under `policy`, and under `optimizer` if it has an optimizer of its own.

    TensorBoard cannot sort or filter a column that mixes numbers and text, and a run cannot know what the others hold.
    So a null is left blank, and any other value that is no finite number goes in a column `<key> (text)`.
    """
    config = {key: value for key, value in run.config.items() if key not in _NO_HPARAMS}
    choices = dict(origin.choices)
    if baseline is not None:
        config["policy"] = own = dict(run.config["baseline_configs"].get(baseline, {}))  # `recorded` has none
        if "optimizer" in config and isinstance(own.get("optimizer"), Mapping):
            config["optimizer"] = {key: value for key, value in own.pop("optimizer").items() if key != "_partial_"}
            choices.pop("optimizer", None)
    found = {key.removesuffix("._target_"): value for key, value in leaves(config).items()}
    found |= choices
    main = found.pop("policy_name")
    found |= {"policy": baseline or main, "role": "baseline" if baseline else "main"}
    columns: dict[str, str | float] = {}
    for key, value in found.items():
        if type(value) in (int, float) and math.isfinite(value):
            columns[key] = float(value)
        elif value is not None:
            columns[key if key in _ALWAYS_TEXT else f"{key} (text)"] = as_text(value)[:_LONGEST_SETTING]
    return columns
