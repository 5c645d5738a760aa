"""A bench in SI units."""

import numpy as np
import oscillon
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::oscillon.OscillonWarning")

JOULES = 1.380649e-23 * 77 / 0.1
SECONDS = 6.3e-11 * 5e-9**2 / JOULES


def test_durations_and_overrides_are_in_si():
    quick = {"process.slices": 4, "train.steps": 30}
    units = {"units": {"length": 5e-9, "temperature": 77, "friction": 6.3e-11}}
    own = oscillon.train("mixture", overrides=quick | {"process.duration": 20})
    si = oscillon.train("mixture", overrides=quick | units | {"process.duration": 20 * SECONDS})
    assert si.duration / SECONDS == pytest.approx(20)
    assert np.array_equal(
        si.sample(20, duration=30 * SECONDS, overrides={"device.lag": 0.5 * SECONDS}),
        own.sample(20, duration=30, overrides={"device.lag": 0.5}),
    )
    assert si.describe()["bench"]["units"]["seconds"] / SECONDS == pytest.approx(1)
    heat = si.energetics(8)
    assert heat["heat_J"] / JOULES == pytest.approx(0.1 * own.energetics(8)["heat_kT"])
    assert "bill" not in heat and "circuit" not in si.describe()
    with pytest.raises(oscillon.ConfigError, match="in SI already"):
        si.export_drive("drive.csv", volts=True)
