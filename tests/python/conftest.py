import shutil
import subprocess
import sysconfig

import oscillon
import pytest


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command():
    """Runs the wheel's own command."""
    program = shutil.which("oscillon", path=sysconfig.get_path("scripts"))

    def run(arguments):
        done = subprocess.run(
            [program, *arguments.split()], capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def mixture():
    return oscillon.load("two-gaussians")
