"""The same algorithm as one compiled JAX program, for SIR and rock-paper-scissors without shocks."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)
MEMORY = 5


def _sir(x: jax.Array, u: jax.Array) -> jax.Array:
    infected, recovered, waned = 0.5 * u[1] * x[0] * x[1], 0.03 * x[1], 0.005 * x[2]
    return x + jnp.stack([waned - infected, infected - recovered, recovered - waned])


def _rps(x: jax.Array, u: jax.Array) -> jax.Array:
    won = u * x * jnp.roll(x, -1)
    return x + 0.25 * (won - jnp.roll(won, 1))


SYSTEMS = {
    "sir": (_sir, lambda x, u: 10 * x[1] ** 2 + x[0] * u[0], [0.9, 0.1, 0.0], 2),
    "rps": (_rps, lambda x, u: x[0] ** 2, [1 / 3] * 3, 3),
}


def program(name: str, horizon: int) -> Callable[[], float]:
    """A function that gives the total cost. Its first call compiles."""
    f, cost, first, size = SYSTEMS[name]
    lr = math.sqrt(3 * MEMORY * math.log(MEMORY) / horizon) / 2
    steps = jnp.arange(horizon)

    @jax.jit
    def run(start: jax.Array) -> jax.Array:
        early = jnp.kron(jnp.eye(horizon, MEMORY), start)
        phi = jnp.concatenate([(steps >= MEMORY)[:, None], early], 1)

        def loss(z: jax.Array, t: jax.Array) -> jax.Array:
            # Compiled shapes are fixed, so every replay has the full length, and holds still after t.
            def replay(x: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
                return jnp.where(step[0] < t, f(x, step[1]), x), None

            return cost(jax.lax.scan(replay, start, (steps, phi @ z))[0], phi[t] @ z)

        def play(carry: tuple[jax.Array, jax.Array], t: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            x, scores = carry
            z = jax.nn.softmax(scores)
            u = phi[t] @ z
            return (f(x, u), scores - lr * jax.grad(loss)(z, t)), cost(x, u)

        return jax.lax.scan(play, (start, jnp.zeros((phi.shape[1], size))), steps)[1].sum()

    return lambda: float(run(jnp.array(first)))


def first_call(name: str, horizon: int) -> float:
    jax.clear_caches()
    return program(name, horizon)()
