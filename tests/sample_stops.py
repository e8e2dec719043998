"""Problems with a stopping condition, and a plain NumPy loop that says what one of them costs."""

import numpy as np

import popctrl


def tumour():
    """Return the model of adaptive therapy, after Strobl et al. (2021)."""
    return popctrl.Equations(
        states={"S": 0.495, "R": 0.005},
        controls={"u": [0, 1]},
        definitions={"N": "S + R"},
        derivatives={"S": "0.027 * (1 - N) * (1 - 1.5 * u) * S - 0.0081 * S", "R": "0.027 * (1 - N) * R - 0.0081 * R"},
        dt=7,
        method="rk4",
        on_simplex=False,
    )


def therapy(horizon=300, **settings):
    model = tumour()
    return popctrl.Scenario(model, popctrl.FormulaCost(model, -1, until="N > 0.6"), horizon, **settings)


def weeks_to_progression(dose, horizon=300):
    """Return the steps that count under the rule `dose(N)`, by a loop that shares no code with popctrl."""

    def rates(x, u):
        return x * (0.027 * (1 - x.sum()) * np.array([1 - 1.5 * u, 1]) - 0.0081)

    x = np.array([0.495, 0.005])
    for week in range(horizon):
        if x.sum() > 0.6:
            return week
        u = dose(x.sum())
        k1 = rates(x, u)
        k2 = rates(x + 3.5 * k1, u)
        k3 = rates(x + 3.5 * k2, u)
        x = x + 7 / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + 7 * k3, u))
    return horizon


def cliff():
    """Return a stock that falls, and whose model is NaN once it is below zero."""
    return popctrl.Equations(
        states={"x": 1.0},
        on_simplex=False,
        controls={"u": [0, 1]},
        next={"x": "x - 0.2 + 0.1 * u + 0.05 * log(1 + sqrt(x))"},
    )
