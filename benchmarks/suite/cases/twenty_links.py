"""All 2²⁰ on-off patterns are tried, as pairs of their two halves."""

import itertools

import numpy as np
import scipy.optimize

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.cases.multicell import cost
from benchmarks.suite.tools import link_rates

NOISE, _POLISHED = 0.01, 8


def _best_patterns(gain: Array) -> Array:
    half = len(gain) // 2
    halves = np.array(list(itertools.product([0.0, 1.0], repeat=half)))
    cross, product = gain - np.diag(gain.diagonal()), np.ones((len(halves),) * 2)
    for k, row in enumerate(cross):
        first, second = halves @ row[:half] + 1, halves @ row[half:]
        own, on = (product, halves[:, k] > 0) if k < half else (product.T, halves[:, k - half] > 0)
        rest = first[on, None] + second if k < half else second[on, None] + first
        own[on] *= 1 + gain[k, k] / rest
    best = np.argpartition(-product.ravel(), _POLISHED)[:_POLISHED]
    return np.hstack([halves[place] for place in np.unravel_index(best, product.shape)])


def truth(site: Arrays) -> Array:
    best = []
    for gain in site["gain"] / NOISE:
        options = {"args": (gain,), "jac": True, "bounds": [(0, 1)] * len(gain)}
        ends = (scipy.optimize.minimize(cost, p, **options) for p in _best_patterns(gain))
        best.append(-min(end.fun for end in ends))
    return np.array(best)


def beam_search(site: Arrays, width: int) -> Arrays:
    """Links go on one at a time, and so many of the best patterns are kept at each turn."""
    gain, each = site["gain"] / NOISE, np.arange(len(site["gain"]))
    kept, ends = np.zeros((len(gain), 1, gain.shape[1])), []
    direct = gain.diagonal(0, 1, 2)[:, None]
    for _ in range(5):
        grown = (kept[:, :, None] + np.eye(gain.shape[1])).reshape(len(gain), -1, gain.shape[1])
        total = grown @ gain.mT + 1
        product = np.where(grown.max(-1) > 1, 0, (total / (total - direct * grown)).prod(-1))
        kept = grown[each[:, None], np.argsort(-product)[:, :width]].clip(0, 1)
        ends.append(kept[:, 0])
    return {"p": np.array(ends)[link_rates(gain, np.array(ends)).sum(-1).argmax(0), each]}


EXPERTS = [Method("beam search", beam_search, [2, 4, 8, 16, 32])]
CASE = Case("twenty_links", "every on-off pattern, polished", truth, EXPERTS, 200)
