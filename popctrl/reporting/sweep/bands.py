"""Writes the mean and the 95% band over seeds of a sweep's costs and regrets, for TensorBoard.

This module does not import torch. It reads the curves from the jobs' own event files.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from tensorboard.util.tensor_util import make_tensor_proto

from popctrl.core.errors import PopctrlError
from popctrl.core.intervals import estimate
from popctrl.core.notes import warn
from popctrl.core.progress import Stage, during
from popctrl.reporting.sweep.groups import Group
from popctrl.reporting.tensorboard.event_files import FILES, Curves, EventWriter, read_curves
from popctrl.storage.files import slug

FOLDER = "tb_over_seeds"
_AVERAGED = ("cost/cumulative", "gap_to/", "regret/", "regret_so_far/")
_MOST_POINTS = 200
_BRACKETS = str.maketrans("()", "[]")  # TensorBoard leaves a shaded chart empty if its tag has parentheses


def write_bands(folder: Path, groups: Sequence[Group]) -> None:
    """Write a run for each group of the sweep, which has several seeds.

    What an earlier report wrote is deleted, as the jobs may have changed.
    """
    root = folder / FOLDER
    for old in root.glob(f"*/{FILES}.popctrl"):
        old.unlink()
    taken, tags = set[str](), set[str]()
    with during(Stage("the bands over seeds", len(groups))) as stage:
        for group in groups:
            stage.count()
            name = " ".join([group.policy, *(f"{key}={value}" for key, value in group.setting.items())])
            try:
                points = _bands([read_curves(folder / row.job.name, group.policy, _AVERAGED) for row in group.rows])
            except (PopctrlError, OSError) as error:
                warn(f"TensorBoard has no band over seeds for {name}: {error}")
                continue
            if points:
                run = _unused_name(name, taken)
                with closing(EventWriter(root)) as writer:
                    writer.restart(run, 0)
                    for step, scalars in sorted(points.items()):
                        writer.scalars(run, step, scalars)
                tags.update(tag for scalars in points.values() for tag in scalars if tag.startswith("mean/"))
    if tags:
        with closing(EventWriter(root)) as writer:
            writer.write("layout", 0, summary=_layout(sorted(tag.removeprefix("mean/") for tag in tags)))


def _unused_name(text: str, taken: set[str]) -> str:
    """Return a folder's name for `text`, and add it to `taken`. Different texts may have the same slug."""
    names = itertools.chain([slug(text)], (f"{slug(text, 54)}_{k}" for k in itertools.count(2)))
    taken.add(name := next(name for name in names if name.casefold() not in map(str.casefold, taken)))
    return name


def _bands(seeds: Sequence[Curves]) -> dict[int, dict[str, float]]:
    """Return the scalars of each step. A point that some seed lacks is left out, as the rest are a biased sample."""
    points: dict[int, dict[str, float]] = defaultdict(dict)
    for tag, first in seeds[0].items():
        steps = sorted(step for step in first if all(step in curves.get(tag, ()) for curves in seeds))
        for step in steps[:: -max(-(-len(steps) // _MOST_POINTS), 1)]:  # from the end, which must be among them
            found = estimate({(k, 0): curves[tag][step] for k, curves in enumerate(seeds)})
            low, high = (found.mean, found.mean) if found.is_constant else (found.low, found.high)
            name = tag.translate(_BRACKETS)
            points[step] |= {f"mean/{name}": found.mean, f"band/{name}/low": low, f"band/{name}/high": high}
    return points


def _layout(tags: Iterable[str]) -> Summary:
    """Return the layout of the Custom Scalars tab, which shades each band."""
    charts = []
    for tag in tags:
        series = {"value": f"mean/{tag}", "lower": f"band/{tag}/low", "upper": f"band/{tag}/high"}
        charts.append({"title": tag, "margin": {"series": [series]}})
    layout = layout_pb2.Layout(category=[{"title": "mean and 95% band over seeds", "chart": charts}])
    tensor = make_tensor_proto(layout.SerializeToString())
    return Summary(
        value=[{"tag": metadata.CONFIG_SUMMARY_TAG, "metadata": metadata.create_summary_metadata(), "tensor": tensor}]
    )
