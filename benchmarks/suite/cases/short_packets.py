"""For each split, the near device gets just enough energy, and the far one the rest."""

import numpy as np
from scipy.special import ndtr, ndtri

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.tools import bisected

NATS, SYMBOLS, ENERGY_W_SYMBOLS, NOISE_W = 100 * np.log(2), 100, 50, 5e-15


def _deviations(snr: Array, symbols: Array) -> Array:
    return (symbols * np.log1p(snr) - NATS) / np.sqrt(symbols * (1 - (1 + snr) ** -2))


def every_split(site: Arrays, steps: int = 60) -> Arrays:
    near, gain = np.arange(1.0, SYMBOLS), site["gain"] / NOISE_W
    snr = bisected(lambda snr: _deviations(snr, near) > -ndtri(1e-9), 1e-2, 1e35, steps)
    near_w = snr / gain[:, :1]
    far_w = ((ENERGY_W_SYMBOLS - near * near_w) / (SYMBOLS - near)).clip(1e-9)
    deviations = _deviations(gain[:, 1:] * far_w, SYMBOLS - near)
    best = np.arange(len(gain)), deviations.argmax(1)
    return {
        "symbols": np.c_[near[best[1]], SYMBOLS - near[best[1]]],
        "power_w": np.c_[near_w[best], far_w[best]],
        "error": ndtr(-deviations[best]),
    }


EXPERTS = [Method("every split", every_split, (20, 30, 60))]
CASE = Case(
    "short_packets",
    "every split",
    lambda site: every_split(site)["error"],
    EXPERTS,
    200,
    trains=False,
)
