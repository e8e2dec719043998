"""A check-up for a dynamics that someone has just written."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.autograd import recording
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import PopctrlError, note, under
from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics, checked_state, idle_control, require_sound

Rebuild = Callable[[int], Dynamics]  # the same config again, under this seed


class _Checks:
    """Each check raises at the first input on which the dynamics fails."""

    def __init__(self, dynamics: Dynamics, seed: int, rebuild: Rebuild | None) -> None:
        self.f, self.seed, self.rebuild, self.rng = dynamics, seed, rebuild, stream(seed, "check")
        size = len(dynamics.state_names)
        states = ControlSet(size) if dynamics.on_simplex else ControlSet.unbounded(size)
        self.x, self.u = states.sample([24], self.rng), dynamics.control_set.sample([24], self.rng)
        corners = states.corners()[:64]
        # A flow by contact is fastest, for its source, where nearly everyone else is the contact.
        edges = torch.lerp(corners[:16, None], corners[None, :16], 0.99).flatten(0, 1)
        edge, controls = torch.cat([corners, edges, self.x]), dynamics.control_set.corners()[:16]
        self.edge_x, self.edge_u = edge.repeat_interleave(len(controls), 0), controls.repeat(len(edge), 1)

    def _require(self, sound: Tensor, x: State, u: Control, problem: Callable[[int], str]) -> None:
        if not sound.all():
            k = int(sound.int().argmin())
            raise PopctrlError(f"at x = {x[k].tolist()} and u = {u[k].tolist()}, {problem(k)}")

    def _each(self, x: State, u: Control, other: Dynamics | None = None) -> State:
        """One input at a time, so that a fault of batching does not pass for another."""
        results = [(self.f if other is None else other)(xi.clone(), ui.clone()) for xi, ui in zip(x, u, strict=True)]
        if not isinstance(results[0], Tensor) or (results[0].shape, results[0].dtype) != (x.shape[1:], x.dtype):
            raise PopctrlError(f"for x = {x[0].tolist()} it gives {results[0]!r}, not a float64 tensor of x's shape")
        return torch.stack(results).detach()

    def mass(self) -> None:
        x, u = torch.cat([self.x, self.edge_x]), torch.cat([self.u, self.edge_u])
        total = self._each(x, u).sum(-1)
        sound = (total - 1).abs() <= 1e-10 if self.f.on_simplex else total.isfinite()
        self._require(sound, x, u, lambda k: f"the next state sums to {total[k]:.12g}")

    def positivity(self) -> None:
        after = self._each(self.edge_x, self.edge_u)
        sound = (after >= (-1e-12 if self.f.on_simplex else -torch.inf)).all(-1)
        self._require(
            sound, self.edge_x, self.edge_u, lambda k: f"it gives {tensors.describe(after[k], self.f.state_names)}"
        )

    def batching(self) -> None:
        alone = self._each(self.x, self.u)
        for shape in ((24,), (4, 6), (2, 3, 4)):
            x, u = self.x.unflatten(0, shape).clone(), self.u.unflatten(0, shape).clone()
            together = self.f(x, u)
            if together.shape != x.shape:
                raise PopctrlError(
                    f"x of shape {tuple(x.shape)} gives {tuple(together.shape)}. Work on the last axis: x[..., 0]"
                )
            same = torch.isclose(together.reshape(alone.shape), alone, rtol=1e-10, atol=1e-12, equal_nan=True)
            self._require(same.all(-1), self.x, self.u, lambda k: "the result in a batch differs from the result alone")

    def determinism(self) -> None:
        first = self._each(self.x, self.u)

        def repeated_by(f: Dynamics) -> Tensor:
            return torch.isclose(self._each(self.x, self.u, f), first, rtol=0, atol=0, equal_nan=True).all(-1)

        self._require(
            repeated_by(self.f), self.x, self.u, lambda k: "two calls differ. Randomness belongs in a disturbance"
        )
        if self.rebuild is not None:
            unseeded = "two models built from this config differ. Draw from torch's global generator, or fix the seed"
            self._require(repeated_by(self.rebuild(self.seed)), self.x, self.u, lambda k: unseeded)
            if not repeated_by(self.rebuild(self.seed + 1)).all():
                note("The model draws random weights. They follow `seed`, so another seed gives another model.")
        x, u = self.x[0].clone(), self.u[0].clone()
        self.f(x, u)
        kept = torch.tensor([x.equal(self.x[0]) and u.equal(self.u[0])])
        self._require(kept, self.x, self.u, lambda k: "the call changes its arguments in place")

    def _slopes(self, x: State, u: Control, weights: State) -> Tensor:
        slopes = []
        for xi, ui, weight in zip(x, u, weights, strict=True):
            joint = torch.cat([xi, ui]).requires_grad_()
            value = self.f(joint[: len(xi)], joint[len(xi) :]) @ weight
            found = torch.autograd.grad(value, joint, allow_unused=True)[0] if value.requires_grad else None
            slopes.append(torch.zeros_like(joint) if found is None else found)
        return torch.stack(slopes)

    def gradients(self) -> None:
        weights = torch.from_numpy(self.rng.normal(size=self.x.shape))
        dx, du = self.x.roll(1, 0) - self.x, self.u.roll(1, 0) - self.u
        x, u, step = self.x + dx / 10, self.u + du / 10, 1e-6
        exact = (self._slopes(x, u, weights) * torch.cat([dx, du], -1)).sum(-1)
        change = self._each(x + step * dx, u + step * du) - self._each(x - step * dx, u - step * du)
        numeric = (change * weights).sum(-1) / (2 * step)
        self._require(
            torch.isclose(exact, numeric, rtol=1e-4, atol=1e-7),
            x,
            u,
            lambda k: (
                f"autograd gives a slope of {exact[k]:.6g}, and finite differences {numeric[k]:.6g}. "
                "Look for detach(), item(), torch.tensor(...) or NumPy"
            ),
        )
        finite = self._slopes(self.edge_x, self.edge_u, weights[0].expand_as(self.edge_x)).isfinite().all(-1)
        self._require(finite, self.edge_x, self.edge_u, lambda k: "the gradient is not finite")


def run_checks(dynamics: Dynamics, seed: int = 0, rebuild: Rebuild | None = None) -> Iterator[tuple[str, str | None]]:
    """Each check's name, and its failure if there is one."""
    with under("dynamics"):
        require_sound(dynamics)
        checked_state(dynamics, "initial_state", None)
        idle_control(dynamics)
    checks = _Checks(dynamics, seed, rebuild)
    for check in (checks.mass, checks.positivity, checks.batching, checks.determinism, checks.gradients):
        name = check.__name__
        try:
            with recording():
                check()
        except PopctrlError as error:
            yield name, f"{error}."
        except (Exception, SystemExit) as error:  # whatever the plugin raises is the finding
            yield (name, f"it raises {type(error).__name__}: {error} (inputs such as x = {checks.x[0].tolist()}).")
        else:
            yield name, None


def check_dynamics(dynamics: Dynamics, seed: int = 0) -> None:
    """Check mass, positivity at the corners, batching, determinism and gradients, for a model in float64.

    Raises:
        PopctrlError: naming each check that fails, with an input on which it does.
    """
    failures = [f"{name}: {failure}" for name, failure in run_checks(dynamics, seed) if failure]
    if failures:
        raise PopctrlError("\n".join([f"{type(dynamics).__name__} fails {len(failures)} check(s).", *failures]))
