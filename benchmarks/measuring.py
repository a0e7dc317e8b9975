"""What the benchmarks share."""

import os
import statistics
import subprocess
import sys
import time


def command(*arguments):
    """Run `robustdc` as a whole process. Return its wall and CPU seconds, peak memory in MB, and exit status."""
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "robustdc", *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes, os.waitstatus_to_exitcode(status)


def report(*arguments):
    """Print one line for a command."""
    wall, cpu, megabytes, status = command(*arguments)
    print(f"robustdc {' '.join(arguments):<52} {wall:7.2f} s  {cpu:7.2f} s CPU  {megabytes:5.0f} MB  exit {status}")


def seconds(function, repeats=5):
    """Return the median CPU time of a call in this process."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return statistics.median(times)
