"""The `oscillon` command."""

import os
import shutil
import sys
import sysconfig

from . import _native


def main() -> int:
    """Runs the command in `sys.argv`, and gives its exit status."""
    # Slurm's jobs start the command again, and after `python -m` argv[0] is no program.
    script = shutil.which("oscillon", path=sysconfig.get_path("scripts"))
    program = script if script and sys.argv[0].endswith(".py") else os.path.abspath(sys.argv[0])
    return 0 if _native.command(["oscillon", *sys.argv[1:]], program) else 1


if __name__ == "__main__":
    sys.exit(main())
