import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import oscillon
import pytest

LONG = {"train.steps": 1500}


def test_ctrl_c_leaves_a_run_that_resumes_and_other_threads_run_meanwhile():
    def interrupt_after_a_slice():
        while not Path("run/loss.csv").exists():
            time.sleep(0.002)
        os.kill(os.getpid(), signal.SIGINT)

    # A shell's background job starts with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt_after_a_slice, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        oscillon.train("mixture", out="run", overrides=LONG)
    assert not Path("run/protocol.safetensors").exists()
    resumed = oscillon.train("mixture", out="run", overrides=LONG, resume=True)
    assert np.array_equal(resumed.sample(20), oscillon.train("mixture", overrides=LONG).sample(20))


def test_neither_importing_nor_working_installs_a_signal_handler():
    script = """
import numpy
def caught():
    line = next(line for line in open("/proc/self/status") if line.startswith("SigCgt"))
    return int(line.split()[1], 16) & 0x7FFFFFFF
before = caught()
import oscillon
oscillon.load("two-gaussians").sample(5)
assert caught() == before
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_progress_shows_when_asked_and_warnings_are_pythons(capsys, monkeypatch):
    monkeypatch.setattr("oscillon._host.SECONDS_BETWEEN_DRAWS", 0)
    with pytest.warns(oscillon.OscillonWarning, match="train.delta"):
        oscillon.train("mixture", overrides={"train.delta": 0.123}, progress=True)
    assert "s left" in capsys.readouterr().err


def test_the_manuals_example_runs():
    page = (Path(__file__).parents[2] / "docs/python.md").read_text()
    names = {}
    exec(page.split("```python")[1].split("```")[0], names)  # noqa: S102
    assert names["x"].shape == (1000, 3) and (names["x"] > 0).all()


def test_the_notebook_runs():
    notebook = nbformat.read(Path(__file__).parents[2] / "examples/tour.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
