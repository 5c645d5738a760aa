#!/usr/bin/env python3
"""A device for oscillon's lab link, simulated with numpy. Replace its parts with your instruments.

    oscillon train mixture --out runs/lab --device-command "python3 examples/lab.py"

Each line on stdin is a request, and gets one line on stdout. Print anything else to stderr.
docs/devices.md defines the messages.
"""

import json
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Message = dict[str, Any]
Knobs = dict[str, Array]

LOCAL_POWERS = {"alpha": 1, "beta": 3, "gamma": 5, "f_ext": 0}


def as_knobs(lists: Message) -> Knobs:
    return {name: np.array(values) for name, values in lists.items()}


class Device:
    """Positions are [batch, oscillators]."""

    def __init__(self, hello: Message) -> None:
        self.kt: float = hello["kT"]
        self.oscillators: int = hello["oscillators"]
        self.first, self.second = np.array(hello["edges"], int).reshape(-1, 2).T
        self.knobs: Knobs = {}
        self.times: list[float] = []
        self.schedule: list[Knobs] = []

    def force(self, knobs: Knobs, x: Array, modes: list[int], measure: str) -> Array:
        slope = np.zeros_like(x)
        for name, power in LOCAL_POWERS.items():
            value = knobs[name]
            if f"mode_{name}" in knobs:
                value = value + knobs[f"mode_{name}"].reshape(self.oscillators, -1).T[modes]
            slope += value * (x * (x * x) ** (power // 2) if power else 1)
        if len(self.first):
            a, b = x[:, self.first], x[:, self.second]
            spring = (a - b) * (knobs["kappa"] + knobs["lambda"] * (a - b) ** 2)
            np.add.at(
                slope.T, self.first, (b * (knobs["chi"] * b + 2 * knobs["omega"] * a) + spring).T
            )
            np.add.at(
                slope.T, self.second, (a * (knobs["omega"] * a + 2 * knobs["chi"] * b) - spring).T
            )
        return x - 2 * slope if measure == "full" else -slope

    def release(self, request: Message) -> Array:
        x, duration = np.array(request["x"]), request["duration"]
        kicks = np.random.default_rng(request["seed"]).normal(size=x.shape)
        if request["paired"]:
            kicks[len(x) // 2 :] = -kicks[: len(x) // 2]
        drift = self.force(self.knobs, x, request["modes"], "direct") * duration
        return np.asarray(x + drift + np.sqrt(2 * self.kt * duration) * kicks)

    def knobs_at(self, time: float) -> Knobs:
        place = np.interp(time, self.times, np.arange(len(self.times)))
        early = min(int(place), len(self.times) - 2)
        before, after = self.schedule[early : early + 2]
        return {
            name: value + (after[name] - value) * (place - early) for name, value in before.items()
        }

    def run(self, request: Message) -> Array:
        x, rng = np.array(request["x"]), np.random.default_rng(request["seed"])
        # Plain Euler steps need to be shorter than oscillon's, and shortest at the end.
        left = np.linspace(1, 0, 4 * request["steps"] + 1) ** 2
        for share, dt in zip(
            (left[:-1] + left[1:]) / 2, -np.diff(left) * request["duration"], strict=True
        ):
            knobs = self.knobs_at(request["to"] + (request["from"] - request["to"]) * share)
            x += self.force(knobs, x, request["modes"], request["measure"]) * dt
            x += np.sqrt(2 * self.kt * dt) * rng.normal(size=x.shape)
        return x

    def answer(self, request: Message) -> Message:
        match request["op"]:
            case "set":
                self.knobs = as_knobs(request["knobs"])
                return {}
            case "clamp":
                force = self.force(
                    self.knobs, np.array(request["x"]), request["modes"], request["measure"]
                )
                return {"force": force.tolist()}
            case "release":
                return {"x": self.release(request).tolist()}
            case "load":
                self.times, self.schedule = (
                    request["times"],
                    [as_knobs(knobs) for knobs in request["knobs"]],
                )
                return {}
            case "run":
                with np.errstate(over="ignore", invalid="ignore"):
                    ends = self.run(request)
                return {"x": [row.tolist() if (abs(row) < 1e6).all() else None for row in ends]}
            case other:
                return {"error": f"unknown op {other}"}


def main() -> None:
    device = Device(json.loads(sys.stdin.readline()))
    print(json.dumps({"version": 1}), flush=True)
    for line in sys.stdin:
        print(json.dumps(device.answer(json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
