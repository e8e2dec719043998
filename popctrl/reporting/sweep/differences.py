"""A sweep's paired differences in total cost, within its jobs and between them. This module does not import torch.

Two jobs share their draws if they have the same seed and pose the same problem, so that their configs differ only in
how the controls are chosen, and in what is compared and shown.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from popctrl.core.intervals import MeanEstimate, estimate, paired
from popctrl.reporting.sweep.groups import Group
from popctrl.reporting.sweep.rows import TOTAL
from popctrl.reporting.sweep.varied_keys import StoredJob
from popctrl.reporting.tables.cells import Table, interval_remarks, with_interval
from popctrl.storage.configs import keys_overlap
from popctrl.storage.plugin_code import target_modules
from popctrl.storage.sheets import Sheet, interval_cells, interval_columns

# The keys that say how the main policy chooses, and what it is told.
_OF_POLICY = ("policy", "policy_name", "optimizer", "estimator", "model", "observation", "feedback")
# The keys that change neither the problem nor the main policy.
_ASIDE = {"baselines", "baseline_configs", "comparators", "comparator_configs", "hindsight", "replicates"}
_ASIDE |= {"figures", "moving_average", "tensorboard", "checkpoint_seconds", "threads"}
_MOST_FOR_ALL_PAIRS = 4  # more jobs than this are each compared with the first alone
_MOST_NOTICES = 5


def _root(key: str) -> str:
    return key.partition(".")[0]


def _problem(job: StoredJob, with_linked: bool) -> str:
    """Return a text that is the same for jobs with the same model, costs and shocks, whatever their seeds.

    Without `with_linked` it leaves out the values that are interpolated, which may come from the seed or the policy.
    """
    ignored = {*_OF_POLICY, *_ASIDE, "seed", "experiment"}
    if "data.path" in job.values:  # these keys say how a replay's shocks are read from its table
        ignored -= {"observation", "estimator"}
    if with_linked and job.values.get("disturbance._target_") == "popctrl.AdversarialDisturbance":
        # These shocks are chosen against a policy, which is the main one unless the disturbance names another.
        ignored -= set(_OF_POLICY) - ({"policy", "policy_name"} if job.config["disturbance"].get("against") else set())
    values = {key: value for key, value in job.values.items() if _root(key) not in ignored}
    if not with_linked:
        values = {key: value for key, value in values.items() if not any(keys_overlap(key, k) for k in job.linked)}
    if modules := set(target_modules({key: part for key, part in job.config.items() if key not in ignored})):
        # An edit of a plugin may have changed the problem, unless only a policy or a comparator names its module.
        harmless = {f"{name}.code" for name in target_modules(job.config) if name not in modules}
        values |= {key: digest for key, digest in job.versions.items() if key not in harmless}
    return json.dumps(values, sort_keys=True)


@dataclass(frozen=True)
class Difference:
    """The total cost of `group` minus that of `other`, over the draws that they share."""

    group: Group
    other: Group
    estimate: MeanEstimate

    @property
    def against(self) -> str:
        """The name of `other`: its policy within a job, and between jobs the values in which it differs."""
        return _told_apart(self.other, self.group) or self.other.policy

    @property
    def breaks_limits(self) -> bool:
        return self.group.breaks_limits or self.other.breaks_limits


def _told_apart(group: Group, other: Group) -> str:
    return ", ".join(f"{key}={value}" for key, value in group.setting.items() if value != other.setting[key])


def _is_main(group: Group) -> bool:
    return group.run_results is not None and group.run_results.policy == group.policy


def _pairs_within_jobs(groups: Sequence[Group]) -> Iterator[tuple[Group, Group]]:
    settings = defaultdict(list)
    for group in groups:
        settings[tuple(group.setting.values())].append(group)
    for policies in settings.values():
        yield from combinations(policies, 2)


def _rivals(groups: Sequence[Group]) -> list[list[Group]]:
    """Return the main policies of each problem. Of jobs that repeat one, that with most draws is kept."""
    problems: dict[str, dict[tuple[str, ...], Group]] = defaultdict(dict)
    for group in filter(_is_main, groups):
        rivals = problems[_problem(group.rows[0].job, with_linked=False)]
        variant = tuple(value for key, value in group.setting.items() if _root(key) not in _ASIDE)
        if variant not in rivals or group.draws > rivals[variant].draws:
            rivals[variant] = group
    return [list(rivals.values()) for rivals in problems.values()]


def _obstacle(group: Group, other: Group) -> str | None:
    """Return why two main policies cannot be paired, or None if they can."""
    theirs = {row.job.seed: row.job for row in other.rows}
    shared = [(row.job, theirs[row.job.seed]) for row in group.rows if row.job.seed in theirs]
    if not shared:
        return "they share no seed"
    if any(_problem(one, with_linked=True) != _problem(two, with_linked=True) for one, two in shared):
        return "their models, costs or shocks differ"
    return None


class Differences:
    """The differences of a sweep of runs.

    Attributes:
        found: the differences between jobs, and then those between all the policies within each job.
        notices: sentences on the jobs that cannot be paired.
    """

    def __init__(self, groups: Sequence[Group], keys: Sequence[str]) -> None:
        self.keys, self.found, self.notices = keys, list[Difference](), list[str]()
        runs = [group for group in groups if group.run_results is not None]
        self._has_draws = any(group.draws > 1 for group in runs)
        problems = _rivals(runs)
        for first, *others in problems:
            is_few = len(others) < _MOST_FOR_ALL_PAIRS
            for other, group in combinations([first, *others], 2) if is_few else ((first, each) for each in others):
                self._add(group, other, _obstacle(group, other))
        for group, other in _pairs_within_jobs(runs):
            self._add(group, other, None)
        if len(self.notices) > _MOST_NOTICES:
            self.notices[_MOST_NOTICES:] = [f"{len(self.notices) - _MOST_NOTICES:,} more pairs cannot be paired."]
        if len(problems) > 1 and self._has_draws:
            self.notices.append("Jobs with different models, costs, shocks, limits or horizons are not paired.")

    def _add(self, group: Group, other: Group, obstacle: str | None) -> None:
        gaps = {} if obstacle else paired(group.sample(TOTAL) or {}, other.sample(TOTAL) or {})
        if gaps:
            self.found.append(Difference(group, other, estimate(gaps, group.by_seed or other.by_seed)))
            return
        names = (_told_apart(one, two) or one.policy for one, two in ((group, other), (other, group)))
        reason = obstacle or "they have no finite totals of the same draws"
        self.notices.append(f"{' and '.join(names)} cannot be paired, as {reason}.")

    def tables(self) -> list[Table]:
        """Return the table of the main policies' differences, unless every job is a single draw."""
        shown = [each for each in self.found if _is_main(each.group)]
        if not (shown and self._has_draws):
            return []
        rows = [
            [
                *each.group.setting.values(),
                each.against + " (a limit is broken)" * each.breaks_limits,
                str(each.estimate.draws),
                with_interval(each.estimate),
            ]
            for each in shown
        ]
        remarks = ["Each difference is taken draw by draw. Below 0, the row's main policy paid less."]
        if any(each.estimate.draws < max(each.group.draws, each.other.draws) for each in shown):
            remarks.append(
                "A difference uses only the draws that both sides share, so it may not be that of the means."
            )
        remarks += interval_remarks(each.estimate for each in shown)
        title = "Paired differences: the main policy's total cost minus that of another job or a baseline"
        header = [*self.keys, "against", "draws", "difference"]
        return [Table(title, header, rows, remarks, labels=len(self.keys) + 1, name="differences")]

    def sheet(self) -> Sheet:
        def cells(each: Difference) -> list[object]:
            named = [*each.group.setting.values(), each.group.policy, each.against]
            return [*named, each.estimate.draws, *interval_cells(each.estimate), each.breaks_limits]

        header = [*self.keys, "policy", "against", "draws", *interval_columns("difference"), "breaks_limits"]
        return Sheet(header, [cells(each) for each in self.found])
