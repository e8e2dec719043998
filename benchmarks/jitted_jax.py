"""The same algorithm as one compiled JAX program, for SIR and rock-paper-scissors."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

import popctrl

jax.config.update("jax_enable_x64", True)
MEMORY = 5


def _sir(x: jax.Array, u: jax.Array) -> jax.Array:
    infected, recovered, waned = 0.5 * u[1] * x[0] * x[1], 0.03 * x[1], 0.005 * x[2]
    return x + jnp.stack([waned - infected, infected - recovered, recovered - waned])


def _rps(x: jax.Array, u: jax.Array) -> jax.Array:
    won = u * x * jnp.roll(x, -1)
    return x + 0.25 * (won - jnp.roll(won, 1))


SYSTEMS = {
    "sir": (_sir, lambda x, u: 10 * x[1] ** 2 + x[0] * u[0], 2),
    "rps": (_rps, lambda x, u: x[0] ** 2, 3),
}


def _features(start: jax.Array, gamma: jax.Array, inflow: jax.Array) -> jax.Array:
    def advance(phi: jax.Array, shock: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        older = (1 - shock[0]) * phi
        return jnp.concatenate([older[:1] + older[-3:].sum(), shock[1], older[1:-3]]), phi

    return jax.lax.scan(advance, jnp.zeros(1 + 3 * MEMORY).at[1:4].set(start), (gamma, inflow))[1]


def program(name: str, scenario: popctrl.Scenario) -> Callable[[], float]:
    """A function that gives the mean total cost under the scenario's shocks. Its first call compiles."""
    f, cost, size = SYSTEMS[name]
    lr = math.sqrt(3 * MEMORY * math.log(MEMORY) / scenario.horizon) / 2
    steps, is_calm = jnp.arange(scenario.horizon), not scenario.gamma.any()

    def run(start: jax.Array, gamma: jax.Array, inflow: jax.Array) -> jax.Array:
        phi = _features(start, gamma, inflow)

        def after(x: jax.Array, u: jax.Array, gamma: jax.Array, inflow: jax.Array) -> jax.Array:
            return f(x, u) if is_calm else (1 - gamma) * f(x, u) + inflow

        def loss(z: jax.Array, t: jax.Array) -> jax.Array:
            # Compiled shapes are fixed, so every replay has the full length, and holds still after t.
            def replay(x: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
                return jnp.where(step[0] < t, after(x, *step[1:]), x), None

            return cost(jax.lax.scan(replay, start, (steps, phi @ z, gamma, inflow))[0], phi[t] @ z)

        def play(carry: tuple[jax.Array, jax.Array], t: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            x, scores = carry
            z = jax.nn.softmax(scores)
            u = phi[t] @ z
            return (after(x, u, gamma[t], inflow[t]), scores - lr * jax.grad(loss)(z, t)), cost(x, u)

        return jax.lax.scan(play, (start, jnp.zeros((phi.shape[1], size))), steps)[1].sum()

    given = [jnp.array(part.numpy()) for part in (scenario.initial_state, scenario.gamma, scenario.inflow)]
    is_single = len(scenario.gamma) == 1
    compiled, given = (jax.jit(run), [part[0] for part in given]) if is_single else (jax.jit(jax.vmap(run)), given)
    return lambda: float(compiled(*given).mean())


def first_call(name: str, scenario: popctrl.Scenario) -> float:
    jax.clear_caches()
    return program(name, scenario)()
