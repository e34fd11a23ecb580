"""Running a script in a network namespace of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def _can_make_one():
    tools = shutil.which("unshare") and shutil.which("ip") and os.access("/dev/net/tun", os.W_OK)
    return tools and subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0


needs_namespace = pytest.mark.skipif(not _can_make_one(), reason="needs the right to make a network namespace")


def in_namespace(script, cwd):
    """A shell script's output. It has loopback, and `stillwire` on its PATH."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    command = ["unshare", "--net", "--pid", "--fork", "--kill-child", "bash", "-ec", f"ip link set lo up\n{script}"]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr
