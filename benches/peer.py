#!/usr/bin/env python3
"""The network in JAX, as the speed to beat. Prints microseconds per sample, as JSON.

Arrays are [batch, oscillators] or [rows, columns, batch]. Compilation is not timed. Sampling takes
the faster of matrix products and image shifts; training uses matrix products.
"""

import argparse
import json
import math
import timeit
from collections.abc import Callable
from itertools import product

import jax
import jax.numpy as jnp
import optax
from jax import Array

Knobs = dict[str, Array]
Slope = Callable[[Knobs, Array], Array]

KT = 0.02
STEPS = 10
LARGEST_MATRIX_SIDE = 64
LONGEST_SHIFT = 3


def own_slope(knobs: Knobs, x: Array) -> Array:
    alpha, beta, gamma, f_ext = knobs["local"]
    return jnp.add(((gamma * x**2 + beta) * x**2 + alpha) * x, f_ext)


def matrix_slope(knobs: Knobs, x: Array) -> Array:
    """The gradient of the energy. cubic[m, n] multiplies x_n x_m^2."""
    linear, quartic, cubic = knobs["linear"], knobs["quartic"], knobs["cubic"]
    constant = x**2 @ cubic - x @ linear - x**3 @ quartic
    first = linear.sum(1) + 3 * (x**2 @ quartic) + 2 * (x @ cubic.T)
    second = quartic.sum(1) * x - 3 * (x @ quartic)
    return own_slope(knobs, x) + (second * x + first) * x + constant


def laplacian(knobs: Knobs, x: Array) -> Array:
    """Summed over the oscillators and the batch."""
    alpha, beta, gamma, _ = knobs["local"]
    by_power = (
        alpha + knobs["linear"].sum(1),
        2 * knobs["cubic"].sum(0) - 6 * (x @ knobs["quartic"]),
        3 * beta + 6 * knobs["quartic"].sum(1) + 5 * gamma * x**2,
    )
    return jnp.sum(by_power[0] + (by_power[1] + by_power[2] * x) * x)


def shifts(reach: int) -> list[tuple[int, ...]]:
    return [shift for shift in product(range(2 * reach + 1), repeat=2) if shift != (reach, reach)]


def shift_slope(reach: int) -> Slope:
    """Each pixel reads its neighbours from a padded image, with coefficients stored both ways."""

    def slope(knobs: Knobs, x: Array) -> Array:
        side = len(x)
        # Without the barrier XLA pads anew for every neighbour.
        framed = jax.lax.optimization_barrier(jnp.pad(x, [(reach, reach), (reach, reach), (0, 0)]))
        total = own_slope(knobs, x)
        for row, column in shifts(reach):
            kappa, lambda_, chi, omega = knobs[f"{row} {column}"]
            partner = framed[row : row + side, column : column + side]
            stretch = x - partner
            total += (lambda_ * stretch**2 + kappa) * stretch + (
                chi * partner + 2 * omega * x
            ) * partner
        return total

    return slope


def best_seconds(loop: Callable[[Knobs, Array], object], knobs: Knobs, x: Array) -> float:
    compiled = jax.jit(loop)
    return min(
        timeit.repeat(lambda: jax.block_until_ready(compiled(knobs, x)), number=1, repeat=6)[1:]
    )


def noise(step: Array, like: Array) -> Array:
    return jax.random.normal(jax.random.key(step), like.shape)


def sampling_seconds(slope: Slope, knobs: Knobs, start: Array) -> float:
    dt = 1e-3

    def loop(knobs: Knobs, start: Array) -> object:
        def move(step: Array, x: Array) -> Array:
            return x + (x - 2 * slope(knobs, x)) * dt + noise(step, x) * math.sqrt(2 * KT * dt)

        return jax.lax.fori_loop(0, STEPS, move, start)

    return best_seconds(loop, knobs, start)


def training_seconds(knobs: Knobs, coupled: Array, clean: Array) -> float:
    optimiser = optax.adam(1e-5)

    def loss(knobs: Knobs, x: Array) -> Array:
        return ((matrix_slope(knobs, x) ** 2).sum() / (2 * KT) - laplacian(knobs, x)) / (
            KT * len(x)
        )

    def loop(knobs: Knobs, clean: Array) -> object:
        def update(
            step: Array, carried: tuple[Knobs, optax.OptState]
        ) -> tuple[Knobs, optax.OptState]:
            knobs, state = carried
            slopes = jax.grad(loss)(knobs, 0.5 * clean + 0.12 * noise(step, clean))
            for name in ("linear", "quartic"):
                slopes[name] = coupled * (slopes[name] + slopes[name].T)
            slopes["cubic"] *= coupled
            change, state = optimiser.update(slopes, state)
            return optax.apply_updates(knobs, change), state

        return jax.lax.fori_loop(0, STEPS, update, (knobs, optimiser.init(knobs)))

    return best_seconds(loop, knobs, clean)


def bench(side: int, reach: int, batch: int) -> dict[str, float]:
    images = jax.random.rademacher(jax.random.key(0), (side, side, batch), jnp.float32)
    sampling: list[float] = []
    seconds: dict[str, float] = {}
    if side <= LARGEST_MATRIX_SIDE:
        near = 1.0 * (abs(jnp.arange(side) - jnp.arange(side)[:, None]) <= reach)
        coupled = jnp.kron(near, near) - jnp.eye(side * side)
        knobs = {name: 1e-5 * coupled for name in ("linear", "quartic", "cubic")}
        knobs["local"] = jnp.full((4, side * side), 0.5)
        rows = images.reshape(batch, -1)
        sampling.append(sampling_seconds(matrix_slope, knobs, rows))
        seconds["train_step_us"] = training_seconds(knobs, coupled, rows)
    if reach <= LONGEST_SHIFT:
        knobs = {
            f"{row} {column}": jnp.full((4, side, side, 1), 1e-5) for row, column in shifts(reach)
        }
        knobs["local"] = jnp.full((4, side, side, 1), 0.5)
        sampling.append(sampling_seconds(shift_slope(reach), knobs, images))
    if not sampling:
        raise SystemExit(
            f"a side over {LARGEST_MATRIX_SIDE} needs a range of at most {LONGEST_SHIFT}"
        )
    seconds["sample_step_us"] = min(sampling)
    return {name: 1e6 * value / (STEPS * batch) for name, value in seconds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["bench"])
    for flag, default in (("--side", 28), ("--range", 14), ("--batch", 256)):
        parser.add_argument(flag, type=int, default=default)
    options = parser.parse_args()
    print(json.dumps(bench(options.side, options.range, options.batch)))


if __name__ == "__main__":
    main()
