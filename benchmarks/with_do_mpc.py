"""The default SIR problem under do-mpc, which is told the cost in advance and solves each plan with IPOPT."""

import warnings

import numpy as np

with warnings.catch_warnings(action="ignore"):  # it lists its optional parts that are not installed
    import do_mpc


warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")


def total_cost(lookahead: int, horizon: int = 200) -> float:
    def f(s, i, prevention):
        infected = 0.5 * (1 - prevention) * s * i
        return s - infected + 0.005 * (1 - s - i), i + infected - 0.03 * i

    def cost(s, i, prevention):
        return 10 * i**2 + s * prevention

    model = do_mpc.model.Model("discrete")
    symbols = [model.set_variable(kind, name) for kind, name in (("_x", "s"), ("_x", "i"), ("_u", "prevention"))]
    for name, after in zip("si", f(*symbols), strict=True):
        model.set_rhs(name, after)
    model.setup()
    controller = do_mpc.controller.MPC(model)
    controller.settings.n_horizon, controller.settings.t_step = lookahead, 1
    controller.settings.supress_ipopt_output()
    controller.set_objective(lterm=cost(*symbols), mterm=0 * symbols[0])
    controller.set_rterm(prevention=0)
    controller.bounds["lower", "_u", "prevention"], controller.bounds["upper", "_u", "prevention"] = 0, 1
    controller.setup()
    x, total = np.array([0.9, 0.1]), 0.0
    controller.x0, controller.u0 = x, np.array([0.5])
    controller.set_initial_guess()
    for _ in range(horizon):
        prevention = float(np.clip(controller.make_step(x).item(), 0, 1))
        total, x = total + cost(*x, prevention), np.array(f(*x, prevention))
    return float(total)
