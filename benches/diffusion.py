#!/usr/bin/env python3
"""Pools against a small digital diffusion model that trains for the same time, on thresholded MNIST.

    diffusion.py RUN --minutes M --data MNIST_FOLDER

RUN is a model of all ten digits at 28 x 28, and M the minutes that it took to train on these cores.
Both are scored by the bound on the test images, and by a Frechet distance in facebook/dinov2-small,
which is not comparable with an FID.
"""

import argparse
import gzip
import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

Images = NDArray[np.float32]
Weights = list[tuple[Array, Array]]
Denoiser = Callable[[ArrayLike, float], Array]

PIXELS, BATCH, SAMPLES, LEVELS = 784, 128, 1000, 64
# The noise s, over the ink's size, that oscillon's own schedule and bound span.
COARSEST, FINEST = 21.0, 0.18
# Channels at 14 x 14 and at 7 x 7, and the width of the layer that sees the whole picture.
NEAR, FAR, WHOLE = 32, 64, 256


def read(folder: Path, part: str) -> Images:
    """Pictures of +1 and -1."""
    (path,) = folder.glob(f"{part}-images*ubyte*")
    raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    levels = np.frombuffer(raw, np.uint8, offset=16).reshape(-1, PIXELS)
    return np.where(levels > 127, 1, -1).astype(np.float32)


def start(key: Array) -> Weights:
    shapes = [
        (3, 3, 8, NEAR),
        (3, 3, NEAR, NEAR),
        (3, 3, NEAR, FAR),
        (49 * FAR, WHOLE),
        (WHOLE, 49 * FAR),
        (3, 3, FAR, FAR),
        (3, 3, FAR, 4 * NEAR),
        (3, 3, NEAR, NEAR),
        (3, 3, NEAR, 4),
    ]
    keys = jax.random.split(key, len(shapes))
    return [
        (jax.random.normal(own, shape) / np.sqrt(np.prod(shape[:-1])), jnp.zeros(shape[-1]))
        for own, shape in zip(keys, shapes, strict=True)
    ]


def unfolded(x: Array) -> Array:
    """Four times fewer channels, on pixels of half the size."""
    count, side = x.shape[:2]
    return (
        x.reshape(count, side, side, 2, 2, -1).swapaxes(2, 3).reshape(count, 2 * side, 2 * side, -1)
    )


def denoise(weights: Weights, y: Array, s: Array) -> Array:
    """A U-Net gives each pixel's prior odds, and the pixel's own evidence is added exactly."""

    def layer(index: int, x: Array, stride: int = 1) -> Array:
        kernel, bias = weights[index]
        if kernel.ndim == 2:
            return x.reshape(len(x), -1) @ kernel + bias
        order = ("NHWC", "HWIO", "NHWC")
        return (
            jax.lax.conv_general_dilated(x, kernel, (stride,) * 2, "SAME", None, None, order) + bias
        )

    seen = ((y + 0.75) / jnp.sqrt(0.5 + s**2)).reshape(-1, 14, 2, 14, 2).swapaxes(2, 3)
    level = jnp.log(s)[:, None, None] * jnp.array([0.5, 1.0, 2.0, 4.0])
    x = jnp.concat([seen.reshape(-1, 14, 14, 4), jnp.sin(level) + jnp.zeros((14, 14, 1))], axis=-1)
    near = jax.nn.silu(layer(1, jax.nn.silu(layer(0, x))))
    far = jax.nn.silu(layer(2, near, 2))
    far += layer(4, jax.nn.silu(layer(3, far))).reshape(far.shape)
    near += unfolded(layer(6, jax.nn.silu(layer(5, far))))
    odds = unfolded(layer(8, jax.nn.silu(layer(7, jax.nn.silu(near)))))
    return jnp.tanh(odds.reshape(-1, PIXELS) - 1 + y / s**2)


def train(images: Images, seconds: float) -> tuple[Denoiser, int]:
    """The rate falls with the clock, which starts once the step is compiled."""
    optimiser, rng = optax.scale_by_adam(b2=0.99), np.random.default_rng(0)

    def loss(weights: Weights, clean: Array, key: Array) -> Array:
        places = (jnp.arange(BATCH)[:, None] + jax.random.uniform(key)) / BATCH
        s = 0.25 * (10 / 0.25) ** places
        y = clean + s * jax.random.normal(key, clean.shape)
        return (jnp.sqrt(1 + s**-2) * (denoise(weights, y, s) - clean) ** 2).mean()

    @jax.jit
    def update(
        weights: Weights, state: optax.OptState, clean: Images, step: int, rate: float
    ) -> tuple[Weights, optax.OptState]:
        change, state = optimiser.update(
            jax.grad(loss)(weights, clean, jax.random.key(step)), state
        )
        return jax.tree.map(lambda own, by: own - rate * by, weights, change), state

    weights = start(jax.random.key(0))
    state, step = optimiser.init(weights), 0
    jax.block_until_ready(update(weights, state, images[:BATCH], 0, 0.0))
    begun = time.monotonic()
    while (left := 1 - (time.monotonic() - begun) / seconds) > 0:
        step += 1
        batch, rate = images[rng.integers(0, len(images), BATCH)], 3e-3 * min(left, step / 100)
        weights, state = jax.block_until_ready(update(weights, state, batch, step, rate))
    return jax.jit(lambda y, s: denoise(weights, y, jnp.full((len(y), 1), s))), step


def bounds(model: Denoiser, images: Images) -> NDArray[np.float64]:
    """[cuts, pictures], by the formula in docs/likelihood.md."""
    rng, edges = np.random.default_rng(1), np.geomspace(COARSEST, FINEST, LEVELS + 1)
    nodes, shares = np.polynomial.hermite_e.hermegauss(200)
    cost, rows = np.full(len(images), PIXELS / 2 / COARSEST**2), []
    for above, below in pairwise(edges):
        s = np.sqrt(above * below)
        y = images + s * rng.standard_normal(images.shape, np.float32)
        cost = (
            cost + np.log(above / below) * ((np.asarray(model(y, s)) - images) ** 2).sum(1) / s**2
        )
        reading = shares @ np.logaddexp(0, -2 * (1 + below * nodes) / below**2) / shares.sum()
        rows.append(cost + PIXELS * reading)
    return np.array(rows)


def sample(model: Denoiser) -> Images:
    """By the multistep exponential method that oscillon uses, in as many steps."""
    rng, edges = np.random.default_rng(2), np.geomspace(COARSEST, FINEST, 47)
    y, last = COARSEST * rng.standard_normal((SAMPLES, PIXELS), np.float32), None
    for above, below in pairwise(edges):
        clean, kept, length = (
            np.asarray(model(y, above)),
            (below / above) ** 2,
            np.log(above / below),
        )
        slope = 0 if last is None else (clean - last) * (1 - (1 - kept) / (2 * length))
        y = kept * y + (1 - kept) * clean + slope
        y, last = y + below * np.sqrt(1 - kept) * rng.standard_normal(y.shape, np.float32), clean
    return np.asarray(np.sign(y), np.float32)


def features(images: Images, side: int) -> NDArray[np.float64]:
    import torch
    from transformers import AutoModel

    network = AutoModel.from_pretrained("facebook/dinov2-small")
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    rows = []
    with torch.inference_mode():
        for some in torch.tensor(images > 0).float().reshape(-1, 1, 28, 28).split(50):
            large = torch.nn.functional.interpolate(some, side, mode="bilinear")
            rows.append(network((large - mean) / deviation).pooler_output)
    return np.asarray(torch.cat(rows).double())


def frechet(ours: NDArray[np.float64], theirs: NDArray[np.float64]) -> float:
    first, second = np.cov(ours.T), np.cov(theirs.T)
    shared = np.sqrt(np.linalg.eigvals(first @ second).real.clip(0)).sum()
    return float(
        ((ours.mean(0) - theirs.mean(0)) ** 2).sum() + np.trace(first + second) - 2 * shared
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run")
    parser.add_argument("--minutes", type=float, required=True)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--side", type=int, default=112, help="of the pictures that DINOv2 sees")
    parser.add_argument("--oscillon", default="oscillon")
    options = parser.parse_args()
    images, unseen = read(options.data, "train"), read(options.data, "t10k")
    unseen = np.random.default_rng(0).permutation(unseen)[:SAMPLES]

    with tempfile.TemporaryDirectory() as scratch:
        rows, logs, drawn = (f"{scratch}/{name}.npy" for name in ("rows", "logs", "drawn"))
        np.save(rows, (unseen + 1) / 2)
        for command in (
            ["likelihood", options.run, "--data", rows, "--out", logs],
            ["sample", options.run, "-n", str(SAMPLES), "--out", drawn],
        ):
            subprocess.run([options.oscillon, *command], check=True, stdout=subprocess.DEVNULL)
        pools = -np.load(logs), np.load(drawn) - 0.5

    model, steps = train(images, 60 * options.minutes)
    digital = bounds(model, unseen)[bounds(model, images[:128]).mean(1).argmin()], sample(model)
    reference, report = features(unseen, options.side), {}
    for name, (costs, samples) in {"pools": pools, "digital": digital}.items():
        report[name] = {
            "nll_bound": costs.mean(),
            "nll_bound_stderr": costs.std() / np.sqrt(len(costs)),
            "dinov2_frechet": frechet(features(samples, options.side), reference),
        }
    report["digital"]["updates"] = steps
    real = features(images[:SAMPLES], options.side)
    print(json.dumps({**report, "real": {"dinov2_frechet": frechet(real, reference)}}))


if __name__ == "__main__":
    main()
