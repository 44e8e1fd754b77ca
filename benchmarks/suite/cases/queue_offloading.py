"""With the choices fixed, the problem is convex, and one price of time decides it."""

import numpy as np
from scipy.special import lambertw

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.tools import bisected, site_by_site

CYCLES_A_MBIT, KAPPA, PEAK_W, MOST_HZ = 1e8, 1e-26, 0.1, 3e8
MBIT_A_BIT_HZ, NOISE_W = 2 / 1.1, 8e-15


def _demand(site: Arrays, offload: Array, time_price: Array) -> tuple[Array, Array, Array]:
    """Each device's power and rate with the least cost a bit, and the time that it asks for."""
    snr_a_w = site["gain"] / NOISE_W
    growth = np.exp(1 + lambertw((snr_a_w * time_price / site["price"] - 1) / np.e).real)
    power_w = ((growth - 1) / snr_a_w).clip(1e-12, PEAK_W)
    rate = MBIT_A_BIT_HZ * np.log2(1 + snr_a_w * power_w)
    pays = site["worth"] * rate > time_price + site["price"] * power_w
    return power_w, rate, offload * pays * site["queue_mbit"] / rate


def _best_of(site: Arrays, offload: Array, steps: int) -> Arrays:
    """The best of these choices, which are the rows, with its real variables and its value."""

    def fits(time_price: Array) -> Array:
        return _demand(site, offload, time_price)[2].sum(1, keepdims=True) <= 1

    time_price = bisected(fits, np.full((len(offload), 1), 1e-4), 1e4, steps)
    power_w, rate, time_s = _demand(site, offload, time_price)
    # What time is left goes to the device that has just been priced out.
    more_s = (_demand(site, offload, time_price * 1e-8 ** (0.5**steps))[2] - time_s).clip(0)
    left_s = 1 - time_s.sum(1, keepdims=True)
    time_s += more_s * (left_s / (more_s.sum(1, keepdims=True) + 1e-300)).clip(max=1)
    clock_hz = np.sqrt(site["worth"] / (3 * CYCLES_A_MBIT * KAPPA * site["price"]))
    clock_hz = clock_hz.clip(max=(CYCLES_A_MBIT * site["queue_mbit"]).clip(max=MOST_HZ))
    sent_mbit = (rate * time_s).clip(max=site["queue_mbit"])
    own = site["worth"] * clock_hz / CYCLES_A_MBIT - site["price"] * KAPPA * clock_hz**3
    values = (1 - offload) * own + site["worth"] * sent_mbit - site["price"] * power_w * time_s
    best = values.sum(1).argmax()
    return {
        "offload": offload[best],
        "time_s": time_s[best] + 1e-15,  # The formula divides by it.
        "clock_hz": clock_hz,
        "energy_j": (power_w * time_s)[best],
        "sent_mbit": sent_mbit[best],
        "value": values[best].sum(),
    }


def _every_choice(site: Arrays) -> Arrays:
    devices = len(site["gain"])
    return _best_of(site, np.indices([2] * devices).reshape(devices, -1).T.astype(float), 40)


def _descent(site: Arrays, steps: int) -> Arrays:
    """From no offloading, it takes the best flip of one device, or else the best of two."""
    flips = np.eye(len(site["gain"]))
    pairs = np.unique(abs(flips[:, None] - flips).reshape(-1, len(flips)), axis=0)
    held = _best_of(site, 0 * flips[:1], steps)
    while True:
        tried = (_best_of(site, abs(held["offload"] - moves), steps) for moves in (flips, pairs))
        if (better := next((one for one in tried if one["value"] > held["value"]), None)) is None:
            return held
        held = better


EXPERTS = [Method("descent", lambda site, steps: site_by_site(_descent, site, steps), (10, 15, 30))]
CASE = Case(
    "queue_offloading",
    "every choice",
    lambda site: site_by_site(_every_choice, site)["value"],
    EXPERTS,
    32,
    trains=False,
)
