"""What the benchmarks share: clocks, and the option that makes them short."""

import argparse
import time


def is_quick(description):
    """Read the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a short run, on little data")
    return parser.parse_args().quick


def seconds(function, clock=time.process_time):
    """Return the time of one call; by default its CPU time."""
    start = clock()
    function()
    return clock() - start


def least_time(function, budget):
    """Return the least CPU time of a call, repeating for `budget` seconds after a warm-up."""
    function()
    times = [seconds(function)]
    while sum(times) < budget:
        times.append(seconds(function))
    return min(times)
