"""The gallery's problems in CasADi, by multiple shooting with the same Euler steps, and solved by IPOPT.

Each is built afresh and solved with IPOPT's default settings, in one of two `STYLES`. `Opti`, with a loop over the
steps, is the usual way to write one. `nlpsol`, on scalar expressions (SX) with a mapped step, is the faster.
"""

import math
import sys
from collections.abc import Callable, Sequence

import casadi as ca
import gallery
import numpy as np

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
Expression = ca.SX | ca.MX
Rates = Callable[[ca.SX, ca.SX, ca.SX], ca.SX]  # a function of the state, the control and the time


class Shooting:
    """A nonlinear program whose variables are the states `x` and the controls `u`, with a column for each step.

    The states lie between `lower` and `upper`, and each control between 0 and its `most`.
    """

    def __init__(self, rates: Rates, start: Sequence[float], steps: int, most: Sequence[float], dt: float = 1) -> None:
        x, u, time = ca.SX.sym("x", len(start)), ca.SX.sym("u", len(most)), ca.SX.sym("time")
        self.step = ca.Function("step", [x, u, time], [x + dt * rates(x, u, time)])
        self.times, self.most = dt * np.arange(steps), np.tile(np.c_[most], steps)
        self.lower, self.upper = np.zeros((len(start), steps + 1)), np.full((len(start), steps + 1), np.inf)
        self.lower[:, 0] = self.upper[:, 0] = start
        self.unknowns: list[tuple[Expression, ca.DM, np.ndarray, np.ndarray]] = []
        # The search begins at the uncontrolled trajectory, with the controls a little inside their bounds.
        idle = self.step.mapaccum(steps)(start, 0 * self.most, self.times[None])
        self.x = self.variable(ca.horzcat(start, idle), self.lower, self.upper)
        self.u = self.variable(ca.DM(self.most / 10), 0 * self.most, self.most)

    def variable(self, guess: ca.DM, lower: np.ndarray, upper: np.ndarray) -> Expression:
        self.unknowns.append((self.symbol(*guess.shape), guess, lower, upper))
        return self.unknowns[-1][0]

    def symbol(self, rows: int, columns: int) -> Expression:
        return ca.SX.sym("variable", rows, columns)

    def minimum(self, cost: Expression, *excesses: Expression) -> float:
        """Return the least cost with no excess above 0."""
        after = self.step.map(len(self.times))(self.x[:, :-1], self.u, self.times[None])
        gaps = self.x[:, 1:] - after
        variables, guess, lower, upper = (ca.veccat(*parts) for parts in zip(*self.unknowns, strict=True))
        program = {"x": variables, "f": cost, "g": ca.veccat(gaps, *excesses)}
        least = np.where(np.arange(program["g"].numel()) < gaps.numel(), 0, -np.inf)
        solver = ca.nlpsol("solver", "ipopt", program, QUIET | {"error_on_fail": True})
        return float(solver(x0=guess, lbx=lower, ubx=upper, lbg=least, ubg=0)["f"])


class OptiShooting(Shooting):
    """The same program, stated through `Opti`."""

    def symbol(self, rows: int, columns: int) -> Expression:
        if not self.unknowns:
            self.opti = ca.Opti()
        return self.opti.variable(rows, columns)

    def minimum(self, cost: Expression, *excesses: Expression) -> float:
        opti = self.opti
        for k, time in enumerate(self.times):
            opti.subject_to(self.x[:, k + 1] == self.step(self.x[:, k], self.u[:, k], time))
        for variable, guess, lower, upper in self.unknowns:
            opti.set_initial(variable, guess)
            opti.subject_to(opti.bounded(ca.vec(lower), ca.vec(variable), ca.vec(upper)))
        for excess in excesses:
            opti.subject_to(excess <= 0)
        opti.minimize(cost)
        opti.solver("ipopt", QUIET | {"detect_simple_bounds": True})
        return float(opti.solve().value(cost))


Style = type[Shooting]
STYLES = {"SX": Shooting, "Opti": OptiShooting}


def sir(beta: float, theta: float) -> Rates:
    """Return the rates of S and I under a lockdown. Nothing depends on R, so it is left out."""

    def rates(x: ca.SX, u: ca.SX, time: ca.SX) -> ca.SX:
        infected = beta * (1 - u) * x[0] * x[1]
        return ca.vertcat(-infected, infected - theta * x[1])

    return rates


def final_size(style: Style) -> float:
    problem = style(sir(0.5, 0.25), [0.99, 0.01], 100, [0.5])
    return problem.minimum(1 - problem.x[0, -1], ca.sum2(problem.u) - 10)


def flatten_curve(style: Style) -> float:
    problem = style(sir(0.5, 0.25), [0.99, 0.01], 100, [0.5])
    problem.upper[1, 1:] = 0.1
    return problem.minimum(ca.sum2(problem.u))


def least_peak(style: Style) -> float:
    problem = style(sir(3 / 14, 1 / 14), [0.999, 0.001], 150, [1])
    peak = problem.variable(ca.DM(0), np.array([-np.inf]), np.array([np.inf]))
    return problem.minimum(peak, problem.x[1, :-1] - peak, ca.sum2(problem.u) - 15)


def vaccination(style: Style) -> float:
    def rates(x: ca.SX, u: ca.SX, time: ca.SX) -> ca.SX:
        s, e, i, r = ca.vertsplit(x)
        infected = 0.001 * s * i
        births = 0.525 * ca.sum1(x)
        return ca.vertcat(
            births - 0.5 * s - infected - u * s, infected - e, 0.5 * e - 0.8 * i, 0.1 * i - 0.5 * r + u * s
        )

    problem = style(rates, [1000, 100, 50, 15], 100, [0.9], dt=0.2)
    return problem.minimum(0.2 * ca.sum2(0.1 * problem.x[2, :-1] + problem.u**2))


def doses_by_age(style: Style) -> float:
    contacts, sizes = ca.DM([[12, 6, 1], [2, 12, 1], [1, 3, 3]]), np.array([0.2, 0.6, 0.2])

    def rates(x: ca.SX, u: ca.SX, time: ca.SX) -> ca.SX:
        s, i = x[:3], x[3:]
        infected = 0.02 * s * (contacts @ (i / sizes))
        return ca.vertcat(-infected - 0.005 * u * s / sizes, infected - 0.1 * i)

    problem = style(rates, [*(0.999 * sizes), *(0.001 * sizes)], 120, [1, 1, 1])
    illness = 10_000 * ca.DM([0.0001, 0.002, 0.05]).T @ problem.x[3:, :-1]
    return problem.minimum(ca.sum2(illness), ca.sum1(problem.u) - 1)


def cooperation(style: Style) -> float:
    problem = style(lambda x, u, time: x * (1 - x) * (u - 1), [0.5], 92, [4], dt=0.05)
    problem.lower[0, -1], problem.upper[0, -1] = 0.99, 1
    return problem.minimum(0.05 * ca.sumsqr(problem.x[:, :-1] * problem.u) / 2)


def season(style: Style) -> float:
    def rates(x: ca.SX, u: ca.SX, time: ca.SX) -> ca.SX:
        infected = 0.25 * (1 + 0.3 * ca.cos(2 * np.pi * time / 365)) * (1 - u) * x[0] * x[1]
        return ca.vertcat(-infected - 0.02 * (time >= 100) * x[0], infected - 0.1 * x[1])

    problem = style(rates, [0.99, 0.01], 154, [1])
    return problem.minimum(100 * ca.sumsqr(problem.x[1, :-1]) + ca.sumsqr(problem.u))


PROBLEMS = {
    problem.__name__: problem
    for problem in (final_size, flatten_curve, least_peak, vaccination, doses_by_age, cooperation, season)
}


def optimum(name: str, style: str) -> float:
    """Build and solve this problem of the gallery. Stop the benchmark unless that gives its known optimum."""
    found, known = PROBLEMS[name](STYLES[style]), gallery.PROBLEMS[name][0]
    if not math.isclose(found, known, rel_tol=1e-5):
        sys.exit(f"{name}: IPOPT gives {found} with {style}, and the optimum is {known}.")
    return found
