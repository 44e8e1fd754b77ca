"""The time that a solver takes, without that of any build."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import TypeVar

from calo.core.batch import Batch, count, repeat, values_per_site
from calo.solvers.engine import solving_clock_s

Result = TypeVar("Result")
ROUNDS = 5
CALL_S = 0.1  # A quick solver gets so many copies of the sites as take this long.
_MOST_VALUES = 2_000_000  # Of such a batch.
_MOST_CALLS = 20  # A solver sits out further rounds once it has taken so many times CALL_S.


def timed(function: Callable[[], Result], budget_s: float = 0.2) -> tuple[Result, float]:
    """The result, and the median seconds of a call. Quick calls repeat for `budget_s`."""
    times_s: list[float] = []
    while not times_s or sum(times_s) < budget_s:
        start_s = solving_clock_s()
        result = function()
        times_s.append(solving_clock_s() - start_s)
    return result, median(times_s)


def times_in_turns_us(
    solvers: Sequence[tuple[Callable[[Batch], object], float]], site: Batch, rounds: int
) -> list[float]:
    """Each solver's µs a site, at the better of two batches: the sites, and copies of them.

    They take turns, so that a busy spell of the machine slows all alike.

    Args:
        solvers: each with the seconds of a first call on the sites, which counts as a round.
    """
    sites = count(site)
    times_us = [{1: [1e6 * first_s / sites]} for _, first_s in solvers]
    for number in range(1, rounds):
        for (solve, first_s), own in zip(solvers, times_us, strict=True):
            copies = min(CALL_S / first_s, _MOST_VALUES / values_per_site(site) / sites)
            for times in (
                {1, max(1, int(copies))} if number * first_s < _MOST_CALLS * CALL_S else ()
            ):
                seconds = timed(partial(solve, repeat(site, times)), 0)[1]
                own.setdefault(times, []).append(1e6 * seconds / (times * sites))
    return [min(map(median, own.values())) for own in times_us]
