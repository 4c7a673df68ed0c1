"""Run code in a new Python, in which a warning is an error."""

import os
import subprocess
import sys


def run(code, *, cwd=None, **environment):
    base = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    command = [sys.executable, "-W", "error", "-W", "ignore:jaxou is using its slower", "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=base | environment, cwd=cwd)
