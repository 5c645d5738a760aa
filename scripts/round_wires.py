#!/usr/bin/env python3
"""Rounds a protocol's wires and links to 9 significant bits, in place, so that the crate packs small."""

import sys

import numpy as np
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

(path,) = sys.argv[1:]
with safe_open(path, "numpy") as file:
    metadata = file.metadata()
tensors = load_file(path)
for name in tensors:
    if name.endswith(("_wires", "_links")):
        fraction, exponent = np.frexp(tensors[name])
        tensors[name] = np.ldexp(np.round(fraction * 2**9) / 2**9, exponent)
save_file(tensors, path, metadata)
