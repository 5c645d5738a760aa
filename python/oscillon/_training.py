"""Training."""

import os
import tempfile
from contextlib import ExitStack

from . import _native
from ._convert import Overrides, StrPath, dotted, to_json, whole_number
from ._device import Device
from ._errors import ConfigError
from ._frames import pack
from ._host import Host
from ._model import Model, load


def train(
    config: StrPath,
    data: object = None,
    out: StrPath | None = None,
    *,
    overrides: Overrides | None = None,
    resume: bool = False,
    start: Model | StrPath | None = None,
    backend: str = "flex",
    devices: int = 1,
    device: Device | None = None,
    ngspice: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Model:
    """Learns a protocol.

    Args:
        config: A TOML file, or a built-in config such as "table", "images" or "mixture".
        data: A path, a data frame (pandas, polars, pyarrow), or an array with one example per row.
        out: The run directory. Without one, only the model that is returned remains.
        overrides: Keys of the config, such as {"train.steps": 50}, or whole tables, such as
            {"terms": {"junction": {"on": "couplings", "energy": "-j * cos(x - y)"}}}.
        resume: Continue the run in `out`, as after Ctrl-C.
        start: A model to go on from, or what `load` takes.
        backend: "flex", "ndarray" or "wgpu".
        devices: Share each batch among this many of the backend's devices.
        device: Learn on this `Device` instead of the simulator.
        ngspice: Learn on a circuit in ngspice: "ideal" or "parts".
        threads: CPU threads, by default all. Results do not depend on it.
        progress: Whether to show a bar; by default in a terminal or a notebook.
    """
    if resume and out is None:
        raise ConfigError("resume needs out, the run directory")
    path = data if isinstance(data, str | os.PathLike) else None
    source, payload = (None, b"") if data is None or path is not None else pack(data)
    origin = None if start is None else (start if isinstance(start, Model) else load(start))._native
    with ExitStack() as stack:
        if out is None:
            out = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "run")
        run = {
            "subject": {"config": config, "overrides": dotted(overrides), "backend": backend},
            "out": out,
            "resume": resume,
            "devices": whole_number(devices, "devices"),
            "path": path,
            "has_device": device is not None,
            "ngspice": ngspice,
            "data": source,
        }
        host = stack.enter_context(Host(progress, threads, device))
        return Model(_native.train(host, to_json(run), payload, origin))
