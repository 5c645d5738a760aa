"""Writes Fashion-MNIST's training images as black and white PNG files, for an FID tool.

python fashion_folder.py IDX_FOLDER OUT_FOLDER
"""

import gzip
import sys
from pathlib import Path

import numpy as np
from PIL import Image

THRESHOLD = 0.1

source, out = map(Path, sys.argv[1:])
packed = (source / "train-images-idx3-ubyte.gz").read_bytes()
levels = np.frombuffer(gzip.decompress(packed), np.uint8, offset=16).reshape(-1, 28, 28)
out.mkdir()
for index, is_ink in enumerate(levels > THRESHOLD * 255):
    Image.fromarray(is_ink.astype(np.uint8) * 255).save(out / f"{index:05}.png")
