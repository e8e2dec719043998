"""The section of the report on dynamic programming: its predicted cost, and the policy as a map of the states."""

import numpy as np

from popctrl.core.notes import warn
from popctrl.core.report_section import Axis, Curves, Heatmap, ReportSection, Values
from popctrl.policies.dp.coordinates import States
from popctrl.policies.dp.population import Rows
from popctrl.policies.dp.prediction import Prediction

_OFTEN = 0.005  # the share of the decisions beyond the grid that gets a warning
_POINTS, _POINTS_OF_CURVE = 80, 200  # along a side of a map
_MOMENTS = (0, 0.4, 0.8)  # the parts of the run at which the policy is drawn
_MOST_CONTROLS = 3
_RARE = 0.002
_WIDE, _WIDEST = 100, 1e6  # the ratio of an axis's ends from which it is logarithmic, and the greatest that is drawn
_MARGIN = 0.4  # around the states that were visited, as a share of their range


def section(prediction: Prediction, path: States, share_beyond: float) -> ReportSection:
    """Return the section. `path` has the first replicate's state at each decision, and `share_beyond` is of all."""
    solution, specification = prediction.solution, prediction.specification
    is_counted = solution.coordinates.population is not None
    facts: dict[str, int | float | None] = {
        "predicted_cost": prediction.cost,
        "grid_error": prediction.error,
        "grid_states": solution.size,
        "grid_controls": len(solution.control_grid.controls),
        "share_beyond_grid": share_beyond,
    }
    sources = " and ".join(specification.sources_of_chance(is_counted))
    remarks = [
        f"The predicted cost is that of the policy's own model{f', and a mean over {sources}' * bool(sources)}.",
        "The grid error is its distance from that of a grid with half as many nodes on each axis"
        f"{', and of the noise and the shocks' * bool(specification.sources_of_chance(False))}. It is no bound.",
    ]
    if (runs := prediction.simulated) is not None and np.isfinite(runs.mean):
        low, high = runs.mean - runs.half_width, runs.mean + runs.half_width
        facts |= {"simulated_cost": runs.mean, "simulated_low": low, "simulated_high": high}
        remarks.append(
            f"The simulated cost is the mean of {runs.count} runs on that model, with draws of the policy's own. "
            "Low and high are the ends of its 95% interval. These runs use variance reduction, so the interval is "
            "usually much narrower than that of as many replicates."
        )
    if solution.lost_share:
        remarks.append(
            f"The model or the cost gave no valid value at up to {solution.lost_share:.2%} of the grid's states and "
            "controls. Those controls were ruled out there."
        )
    if share_beyond > _OFTEN:
        covered = zip(specification.free_names, solution.grid.axes, strict=True)
        ranges = ", ".join(f"{name} from {axis[0]:.4g} to {axis[-1]:.4g}" for name, axis in covered)
        way_out = f" It covers {ranges}. Widen it, as in policy.ranges.{specification.free_names[0]}=[low,high]."
        warn(
            f"the run left the grid of dynamic programming at {share_beyond:.1%} of its decisions, which may be poor."
            + way_out * (not specification.dynamics.on_simplex)
        )
    return ReportSection("dynamic programming", facts=facts, remarks=remarks, panels=_Maps(prediction, path).panels())


def _listed(values: np.ndarray) -> Values:
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values.tolist()]


class _Maps:
    """Draws the control over the first two free states. A third is held at the value that the run had then."""

    def __init__(self, prediction: Prediction, path: States) -> None:
        self.solution, specification = prediction.solution, prediction.specification
        self.dynamics, self.limits, self.names = specification.dynamics, specification.limits, specification.free_names
        self.size, self.decisions = len(self.dynamics.state_names), self.solution.problem.decisions
        self.columns = [k for k in range(path.shape[1]) if not (self.dynamics.on_simplex and k == self.size - 1)]
        self.path, self.trials = path, prediction.trials
        self.moments = sorted({int(part * len(path)) for part in _MOMENTS})
        self.run = "the run, in its first replicate" if self.solution.problem.transitions.is_random else "the run"
        listed, names = self.solution.control_grid.controls, self.dynamics.control_names
        self.is_choice = self.limits.one_of and bool((listed.max(-1) == listed.max()).all())
        allowed = self.limits.control_set
        shown = names[:1] if len(names) == 2 and allowed.min_strength == allowed.max_strength else names
        self.shown = ["control"] if self.is_choice else list(shown[:_MOST_CONTROLS])

    def _axis(self, k: int, count: int) -> Axis:
        """Return the axis of a free state: around where runs go, and within what can be reached."""
        visited, reached = (
            np.concatenate([states, self.path])[:, self.columns[k]]
            for states in (self.trials.followed, self.trials.reached)
        )
        visited, reached = visited[np.isfinite(visited)], reached[np.isfinite(reached)]
        if len(self.names) == 1 and np.ptp(reached) < 10 * np.ptp(visited):
            visited = reached
        elif len(visited):  # without the rarest states, unless the run met them
            own = self.path[:, self.columns[k]]
            visited = np.concatenate([np.quantile(visited, [_RARE, 1 - _RARE]), own[np.isfinite(own)]])
        low, high = (visited.min(), visited.max()) if len(visited) else (0, 0)
        if len(self.names) > 1 and low > 0 and high > _WIDE * low:
            points = np.geomspace(max(low / 2, high / _WIDEST), min(2 * high, reached.max()), count)
            return Axis(self.names[k], points.tolist(), "log")
        margin = _MARGIN * ((high - low) or np.ptp(reached) if len(reached) else 0)
        low, high = max(low - margin, reached.min(initial=low)), min(high + margin, reached.max(initial=high))
        points = np.linspace(low, max(high, low + 1e-3 * (abs(low) or 1)), count)
        if (population := self.solution.coordinates.population) and self.columns[k] < self.size:
            whole = np.unique((points * population).round()) / population
            points = whole if len(whole) > 1 else points
        return Axis(self.names[k], points.tolist())

    def _controls(self, decision: int, *free: np.ndarray) -> Rows:
        """Return what is shown of the control where the first free states have these values.

        It is NaN outside the simplex, and where a run has stopped.
        """
        states = np.tile(self.path[decision], (len(free[0]), 1))
        states[:, self.columns[: len(free)]] = np.stack(free, -1)
        is_state = np.ones(len(states), bool)
        if self.dynamics.on_simplex:
            rest = 1 - states[:, : self.size - 1].sum(-1)
            states[:, self.size - 1], is_state = rest.clip(min=0), rest > -1e-9
        is_state &= ~self.solution.problem.stops(max(1, self.decisions[decision].first - 1), states)
        controls, weights = self.solution.tabulated(decision, states)
        nearest = controls[np.arange(len(states)), weights.argmax(-1)]
        found = np.where(self.limits.has_levels.numpy(), nearest, (controls * weights[..., None]).sum(1))
        return np.where(is_state[:, None], found.argmax(-1)[:, None] if self.is_choice else found, np.nan)

    def _heatmap(self, x: Axis, y: Axis, k: int, values: Rows, paths: dict[str, np.ndarray], title: str) -> Heatmap:
        lines = {name: [(a, b) for a, b in line.tolist() if np.isfinite(a + b)] for name, line in paths.items()}
        categories = list(self.dynamics.control_names) * self.is_choice
        rows = [_listed(row) for row in values.reshape(len(y.points), -1)]
        return Heatmap(
            x, y, self.shown[k], rows, {name: line for name, line in lines.items() if line}, categories, title
        )

    def panels(self) -> list[Curves | Heatmap]:
        return self._of_one_state() if len(self.names) == 1 else self._of_several_states()

    def _of_one_state(self) -> list[Curves | Heatmap]:
        """Return the control against the state at some steps, and in colour at all steps."""
        fine, side = self._axis(0, _POINTS_OF_CURVE), self._axis(0, _POINTS)
        steps = np.array([span.first for span in self.decisions], float)
        curves = {f"at step {steps[k]:.0f}": self._controls(k, np.array(fine.points)) for k in self.moments}
        drawn = np.unique(np.linspace(0, len(steps) - 1, _POINTS_OF_CURVE).round().astype(int))
        self.path, run = self.path[np.minimum(np.arange(len(steps)), len(self.path) - 1)], self.path
        table = np.stack([self._controls(k, np.array(side.points)) for k in drawn], 1)
        path = {self.run: np.stack([steps[: len(run)], run[:, 0]], -1)}
        panels: list[Curves | Heatmap] = []
        for k, name in enumerate(self.shown):
            if not self.is_choice or len(steps) == 1:
                panels.append(Curves(fine, name, {label: _listed(each[:, k]) for label, each in curves.items()}))
            if len(steps) > 1:
                panels.append(self._heatmap(Axis("step", steps[drawn].tolist()), side, k, table[..., k], path, ""))
        return panels

    def _of_several_states(self) -> list[Curves | Heatmap]:
        x, y, path = self._axis(0, _POINTS), self._axis(1, _POINTS), self.path[:, self.columns]
        points = [each.ravel() for each in np.meshgrid(x.points, y.points)]
        tables = {moment: self._controls(moment, *points) for moment in self.moments}
        panels: list[Curves | Heatmap] = []
        for k in range(len(self.shown)):
            for moment, table in tables.items():
                title = f"at step {self.decisions[moment].first}"
                if len(self.names) == 3 and np.isfinite(path[moment, 2]):
                    title += f", with {self.names[2]} = {path[moment, 2]:.3g}"
                paths = {self.run: path[:, :2], "its state at that step": path[moment : moment + 1, :2]}
                panels.append(self._heatmap(x, y, k, table[:, k], paths, title))
        return panels
