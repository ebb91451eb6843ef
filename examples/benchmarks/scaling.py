"""Measure how time and memory grow with the rows, and what a second core gains."""

import time
import tracemalloc
from functools import partial

from measuring import is_quick, least_time, seconds

from skcmp import HeckmanSelection, MultivariateProbit
from skcmp.datasets import make_multivariate_probit, make_selection


def heckman(n_rows, **options):
    X, y, _ = make_selection(n_rows, random_state=0)
    return partial(HeckmanSelection(["x"], **options).fit, X, y)


def probits(n_rows, **options):
    X, y, _ = make_multivariate_probit(n_rows, n_outcomes=5, n_features=5, random_state=0)
    return partial(MultivariateProbit(**options).fit, X, y)


def peak_megabytes(fit):
    """The most that the fit has allocated at once, beyond the data that it is given."""
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def ten_times_the_rows(make_fit, n_rows):
    fits = make_fit(n_rows), make_fit(10 * n_rows)
    short, long = (least_time(fit, 0.0) for fit in fits)
    small, large = map(peak_megabytes, fits)
    print(f"{make_fit.__name__}, {n_rows:,} and {10 * n_rows:,} rows:")
    print(f"  {short:.2f} and {long:.2f} s ({long / short:.1f} times)")
    print(f"  {small:.0f} and {large:.0f} MB ({large / small:.1f} times)")


def second_core(make_fit, n_rows, rounds):
    """The two settings take turns, and the least time on the wall clock counts."""
    fits = [make_fit(n_rows, n_jobs=n_jobs) for n_jobs in (1, 2)]
    runs = [[seconds(fit, time.perf_counter) for fit in fits] for _ in range(rounds)]
    one, two = map(min, zip(*runs, strict=True))
    print(f"{make_fit.__name__}, {n_rows:,} rows, n_jobs 1 and 2:")
    print(f"  {one:.3f} and {two:.3f} s ({one / two:.2f} times as fast)")


def largest(n_rows):
    import resource  # Not on Windows. Linux counts in kilobytes.

    taken = seconds(probits(n_rows, n_draws=256))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"probits, {n_rows:,} rows, 256 draws: {taken:.0f} s; {gigabytes:.2f} GB in all")


def main():
    if is_quick(__doc__):
        ten_times_the_rows(heckman, 300)
        second_core(heckman, 300, 1)
        return
    ten_times_the_rows(heckman, 100_000)
    ten_times_the_rows(probits, 10_000)
    second_core(heckman, 1_000, 50)
    second_core(probits, 30_000, 3)
    second_core(probits, 80_000, 3)
    largest(1_000_000)


if __name__ == "__main__":
    main()
