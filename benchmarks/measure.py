"""Time and peak memory of a Python command in a process of its own."""

import os
import subprocess
import sys
import time


def measure(*arguments, cwd):
    """(seconds, peak GB)"""
    start_s = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *arguments], cwd=cwd, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {arguments}")
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start_s, usage.ru_maxrss * unit_bytes / 1e9
