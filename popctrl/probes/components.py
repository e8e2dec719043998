"""The trials that a run makes of a user's model or cost. Only a fault that the run would meet is refused."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import Flag, auto
from functools import partial

import torch
from torch import Tensor, nn

from popctrl.core.autograd import value_and_gradient
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.precision import is_dtype_error
from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, Controls, CostFunction, State
from popctrl.costs.base import Cost, call_in_context, timed_terms
from popctrl.dynamics.base import Dynamics, checked_state
from popctrl.dynamics.observables import Observable, observables_of
from popctrl.dynamics.schedules import has_inputs, predict
from popctrl.probes.function import Fault, Function, FunctionProbe
from popctrl.probes.isolation import isolated
from popctrl.probes.subclasses import has_users_code, warn_of_misspelt_methods

POINTS = 24
_TRIED_ALONE = 8

# Returns a run's first few states under these controls, by the given model, or else by the run's own.
FirstSteps = Callable[[Controls, Function | None], State]


class Use(Flag):
    """What a run does with a model or a cost, beyond one call for each step."""

    ONCE = 0
    AGAIN = auto()  # it is called again for the same step, as in a replay
    ROWS = auto()  # it is called on several rows at once
    AXES = auto()  # those rows have several batch axes
    GRADIENTS = auto()
    PATHS = auto()  # a running cost is sure to be called with several batch axes, as on whole trajectories
    ENSEMBLE = AGAIN | ROWS | AXES
    SEARCH = ENSEMBLE | GRADIENTS


def trial_points(dynamics: Dynamics, start: State | None = None, seed: int = 0) -> tuple[State, Control]:
    """Return states and controls that differ widely, so that some lie on each side of a threshold. `start` is first."""
    start = checked_state(dynamics, "initial_state", None) if start is None else start
    rng, size, first = stream(seed, "probe"), len(dynamics.state_names), start.detach().cpu().double()
    spread = ControlSet(size).sample([POINTS], rng)
    spread[1::2] = spread[1::2] ** 4 / (spread[1::2] ** 4).sum(-1, keepdim=True)  # these have tiny shares
    if not dynamics.on_simplex:
        scale = first.abs().where(first != 0, first.abs().mean() if first.any() else 1)
        signs = [-1, 1] if first.min() < 0 or not first.any() else [1]
        factors = rng.choice(signs, spread.shape) * 10 ** rng.uniform(-1, 1, (POINTS, 1))
        spread = size * spread * scale * torch.from_numpy(factors)
    x = torch.cat([first[None], first.lerp(spread[:1], 0.05), spread[2:]])
    controls = dynamics.control_set
    return x.to(start), controls.sample([POINTS], rng).lerp(controls.centre(), 0.01).to(start)


@contextmanager
def model_probe(dynamics: Dynamics, x: State, u: Control, count: int) -> Iterator[FunctionProbe]:
    """Yield the probe of a copy of the model, under the inputs of the first step."""
    with isolated(dynamics) as (twin, surroundings):

        def step(x: State, u: Control) -> State:
            if not has_inputs(twin):
                return twin(x, u)
            # Inputs are given to a passing copy, which would hide what the model remembers.
            with suppress(Exception):
                twin(x.detach().clone(), u.detach().clone())
            return predict(twin, 1, x, u)

        yield FunctionProbe(step, x.clone(), u.clone(), count, True, surroundings)


@contextmanager
def term_probe(term: CostFunction, dynamics: Dynamics, x: State, u: Control, count: int) -> Iterator[FunctionProbe]:
    """Yield the probe of a copy of a cost's term, as it is at the first step."""
    with isolated(term) as (twin, surroundings):
        context: dict[Cost, Tensor] = {timed: timed.known(dynamics, 1, 1)[0].to(x) for timed in timed_terms([twin])}
        yield FunctionProbe(
            partial(call_in_context, twin, context=context), x.clone(), u.clone(), count, False, surroundings
        )


def named_terms(cost: Cost) -> Iterator[tuple[str, str, CostFunction]]:
    """Yield each term of a cost, after its kind (running, terminal or peak) and its name for messages."""
    for term in cost.terms():
        yield "running", type(term if isinstance(term, nn.Module) else cost).__name__, term
    for ending in cost.endings():
        for kind, function in (("terminal", ending.terminal), ("peak", ending.peak)):
            if function is not None:
                yield kind, f"the {kind} cost of {type(cost).__name__}", function


def users_terms(cost: Cost) -> Iterator[tuple[str, str, CostFunction]]:
    """Yield those of the `named_terms` that may run a user's code."""
    for kind, name, term in named_terms(cost):
        owner = getattr(term, "__self__", term)
        if not isinstance(owner, nn.Module) or has_users_code(owner):
            yield kind, name, term


def probe_model(
    dynamics: Dynamics, use: Use, start: State | None = None, key: str = "dynamics", steps: FirstSteps | None = None
) -> None:
    """Refuse a user's model that would give wrong numbers under this use, and warn of one that departs a little."""
    if not has_users_code(dynamics):
        return
    warn_of_misspelt_methods(dynamics)
    with model_probe(dynamics, *trial_points(dynamics, start), _TRIED_ALONE) as probe:
        faults = _faults(probe, use & ~Use.PATHS, steps, is_played=key == "dynamics")
    report(key, type(dynamics).__name__, faults)
    probe_observables(dynamics, start, key)


def probe_observables(dynamics: Dynamics, start: State | None = None, key: str = "dynamics") -> None:
    """Refuse one of the model's `observable_functions` that would give wrong numbers on whole trajectories."""
    for name in dynamics.observable_functions():
        x, u = trial_points(dynamics, start)
        with isolated(dynamics) as (twin, surroundings):
            function = observables_of(twin)[name]
            function(x.clone().reshape(2, -1, x.shape[-1]))  # which refuses a result of the wrong shape
            probe = FunctionProbe(partial(_of_state, function), x, u, _TRIED_ALONE, False, surroundings)
            faults = _faults(probe, Use.ENSEMBLE, None)
        report(key, f"the observable {name}", faults)


def _of_state(function: Observable, x: State, u: Control) -> Tensor:
    return function(x)


def probe_cost(
    cost: Cost, dynamics: Dynamics, use: Use, start: State, key: str = "cost", steps: FirstSteps | None = None
) -> None:
    """Do as `probe_model` does, for each running, terminal and peak term of a cost."""
    for part in cost.modules():
        if isinstance(part, Cost):
            warn_of_misspelt_methods(part)
    for kind, name, term in users_terms(cost):
        least = Use.ROWS | Use.AXES if kind == "peak" else Use.ONCE  # a peak is sought among all steps at once
        with term_probe(term, dynamics, *trial_points(dynamics, start), _TRIED_ALONE) as probe:
            own = use | least if kind == "running" else (use | least) & ~Use.PATHS
            faults = _faults(probe, own, None if kind == "terminal" else steps)
        report(key, name, faults)


def report(key: str, name: str, faults: Sequence[Fault]) -> None:
    for fault in faults:
        if not fault.is_minor:
            raise SettingError(key, f"{name} cannot be run: {fault}. `popctrl check` tests it in full.")
    if faults:
        warn(f"{name} fails a check: {faults[0]}.")


def _faults(probe: FunctionProbe, use: Use, steps: FirstSteps | None, is_played: bool = True) -> list[Fault]:
    """Make the trials that this use calls for. They end at the first fault that is not minor."""
    given = probe.function
    if is_dtype_error(error := keep_usable_points(probe)):
        way_out = "Call .double() on it, or pass x.float() to a float32 layer and call .double() on the result"
        return [Fault(f"it mixes float32 with float64 ({str(error).rstrip('.')}). {way_out}")]
    if probe.function is not given and Use.ROWS not in use:
        way_out = "Look for squeeze() without an axis, and call eval() on a batch normalisation"
        return [Fault(f"it fails on a batch of one row, which a run of one replicate gives it. {way_out}")]
    if error and (is_played or Use.AGAIN not in use):
        return []  # the run's first step meets the same error, and reports it with its place
    trials: list[Callable[[], None]] = [probe.arguments, probe.determinism]
    trials += [partial(probe.batching, (POINTS,))] * (Use.ROWS in use)
    trials += [partial(_several_axes, probe, Use.PATHS in use)] * (Use.AXES in use)
    trials += [probe.gradients] * (Use.GRADIENTS in use)
    if Use.GRADIENTS in use and steps is not None:
        trials.append(partial(_finite_gradient, probe, steps))
    faults = []
    for trial in trials:
        try:
            trial()
        except Fault as fault:
            if trial == probe.determinism and Use.AGAIN not in use and probe.only_draws():
                text = "it draws random numbers, so policies do not meet the same ones. Put them into a disturbance"
                return [Fault(text, is_minor=True)]
            faults.append(fault)
        except Exception as error:  # the plugin may raise anything
            needs = "take any batch axes, as torch.where and x[..., 1] do (not x[:, 1]), and keep to torch's operations"
            faults.append(Fault(f"it raises {type(error).__name__}: {str(error).rstrip('.')}. It must {needs}"))
        if faults and not faults[-1].is_minor:
            break
    return faults


def keep_usable_points(probe: FunctionProbe) -> BaseException | None:
    """Put the start in the place of each point that the function rejects. Return its error if it rejects the start.

    A function that takes no single row, such as a batch normalisation, is from then on given such a row twice.
    """

    def error_at(rows: slice | list[int]) -> BaseException | None:
        try:
            probe(probe.x[rows], probe.u[rows])
        except (Exception, SystemExit) as error:
            return error
        return None

    if error := error_at([0]):
        if error_at([0, 0]):
            return error
        probe.function = partial(_with_single_row_twice, probe.function)
    if error_at(slice(None)):
        for k in range(1, len(probe.x)):
            if error_at([k]):
                probe.x[k], probe.u[k] = probe.x[0], probe.u[0]
    return None


def _with_single_row_twice(function: Function, x: State, u: Control) -> Tensor:
    if len(x) > 1:
        return function(x, u)
    both = torch.cat([x, x]), torch.cat([u, u])
    value = function(*both)[:1]
    if not torch.is_grad_enabled():  # a change in place must stay in sight
        x[:], u[:] = both[0][:1], both[1][:1]
    return value


def _several_axes(probe: FunctionProbe, is_needed: bool) -> None:
    """Try a batch with two axes. Unless that `is_needed`, a function that rejects one is left to the run."""
    shape = (4, POINTS // 4)
    try:
        probe(probe.x.unflatten(0, shape), probe.u.unflatten(0, shape))
    except Exception:
        if is_needed:
            raise
        return
    probe.batching(shape)


def _finite_gradient(probe: FunctionProbe, steps: FirstSteps) -> None:
    """Take the gradient in the controls of the run's first steps, as a search would."""

    def states(controls: Controls) -> State:
        return steps(controls, probe if probe.gives_state else None)

    def costs(controls: Controls) -> Tensor:
        return torch.cat([probe(x[None], u[None]) for x, u in zip(states(controls)[:-1], controls, strict=False)])

    def is_broken(function: Callable[[Controls], Tensor]) -> bool:
        with suppress(Exception):  # the run reports a step that fails, with its place
            value, gradient = value_and_gradient(function, probe.u)
            return bool(value.isfinite().all() and not gradient.isfinite().all())
        return False

    if is_broken(states) if probe.gives_state else is_broken(costs) and not is_broken(states):
        raise Fault(
            f"its gradient is not finite within the first steps from x = {probe.x[0].tolist()}. Look for sqrt, log or "
            "a power at 0, also in a branch of torch.where that is not taken, and clamp its argument to 1e-12 or more"
        )
