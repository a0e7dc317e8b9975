"""What the benchmarks share."""

import os
import resource
import statistics
import subprocess
import sys
import time
import tracemalloc


def command(*arguments):
    """Run `robustdc` as a whole process. Return its wall and CPU seconds, peak memory in MB, and exit status."""
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "robustdc", *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    memory = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, memory, os.waitstatus_to_exitcode(status)


def report(*arguments):
    """Print one line for a command."""
    wall, cpu, memory, status = command(*arguments)
    print(f"robustdc {' '.join(arguments):<52} {wall:7.2f} s  {cpu:7.2f} s CPU  {memory:5.0f} MB  exit {status}")


def once(function):
    """Return a call's result and its CPU time, which includes that of any compiler it starts."""

    def clock():
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    began = clock()
    return function(), clock() - began


def seconds(function, repeats=5):
    """Return the median CPU time of a call."""
    return statistics.median(once(function)[1] for _ in range(repeats))


def megabytes(function):
    """Return the most memory that Python and NumPy hold for a call."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def ratio(what, ours, theirs):
    """Print the library's time and how many times faster that is than the baseline's."""
    print(f"  {what:<66} {1e3 * ours:9.2f} ms {theirs / ours:8.1f} times faster")
