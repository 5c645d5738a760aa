"""Every function that takes rows reads them as `train` did."""

import numpy as np
import oscillon
import pandas as pd
import pytest

QUICK = {"data.readout": "plain", "network.modes": 1, "train.steps": 150, "process.slices": 12}
pytestmark = pytest.mark.filterwarnings("ignore::oscillon.OscillonWarning")


def normals(*shape):
    return np.random.default_rng(0).normal(size=shape)


class Boxed:
    """A scalar as JAX and PyTorch have them: no Python number, but an array to numpy."""

    def __init__(self, value):
        self.value = value

    def __array__(self, dtype=None, copy=None):
        return np.array(self.value, dtype)

    def __int__(self):
        return int(self.value)


def test_frames_and_series_are_read_by_name():
    frame = pd.DataFrame(normals(500, 2) + [5, -5], columns=["a", "b"]).assign(kind="p")
    model = oscillon.train("table", frame, overrides=QUICK | {"data.label": "kind"})
    rows, swapped = frame[["a", "b"]].to_numpy()[:4], frame[["kind", "b", "a"]][:4]
    assert np.array_equal(model.denoise(swapped, 0.3), model.denoise(rows, 0.3))
    assert np.array_equal(model.denoise(swapped.iloc[0], 0.3), model.denoise(rows[0], 0.3))
    assert np.array_equal(model.log_prob(swapped), model.log_prob(rows))
    assert model.log_prob(pd.Series({"b": -5, "a": 5})) == pytest.approx(-1.84, abs=0.2)
    # Columns that are only numbered go by position.
    assert np.array_equal(model.denoise(pd.DataFrame(rows), 0.3), model.denoise(rows, 0.3))


def test_arrays_are_read_as_in_training_at_any_offset():
    flat = 1e9 + 0.01 * normals(500)
    model = oscillon.train("table", flat, overrides=QUICK)
    copy = oscillon.Model.from_arrays(model.arrays(), kT=model.kT)
    assert (copy.sample(2000) - 1e9).std() == pytest.approx(0.01, rel=0.12)
    assert model.log_prob(flat).mean() == pytest.approx(-1.42 - np.log(0.01), abs=0.1)
    assert model.sample(2, noisy=flat[:2], noise=1e-4)[:, 0] == pytest.approx(flat[:2], abs=1e-3)
    wide = normals(500, 2, 3)
    model = oscillon.train("table", wide, overrides=QUICK | {"data.columns": [1, 6]})
    assert np.array_equal(model.log_prob(wide[:3]), model.log_prob(wide[:3, [0, 1], [0, 2]]))


def test_another_librarys_scalars_are_numbers(mixture):
    boxed = mixture.sample(Boxed(3), Boxed(1), overrides={"device.gain_mismatch": Boxed(0.1)})
    assert np.array_equal(boxed, mixture.sample(3, 1, overrides={"device.gain_mismatch": 0.1}))
    with pytest.raises(TypeError, match="n must"):
        mixture.sample(Boxed(3.0))


def test_binary_pictures_keep_their_bound_without_the_models_config():
    model = oscillon.load("zeros-and-ones")
    copy = oscillon.Model.from_arrays(model.arrays(), kT=model.kT)
    pictures = model.sample(8) > 0.5
    assert np.array_equal(copy.log_prob(pictures), model.log_prob(pictures))
