"""Runs code in a process of its own, under a cap. Only where `resource` exists."""

import subprocess
import sys

_CAP = """
import resource
def cap(limit, most):
    resource.setrlimit(getattr(resource, limit), (most, most))
def cap_memory_and_time():
    import psutil
    cap("RLIMIT_AS", psutil.Process().memory_info().vms + 2**29)
    cap("RLIMIT_CPU", 60)
"""


def run_capped(code, *arguments):
    """`code` calls `cap` or `cap_memory_and_time` once it has imported what it needs."""
    command = [sys.executable, "-c", _CAP + code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()
