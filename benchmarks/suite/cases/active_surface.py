"""Both limits are met by scaling, so L-BFGS sees no constraint. The gradient is written out."""

import numpy as np

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.tools import lbfgs, site_by_site, squared

NOISE_W, STATION_W, SURFACE_W = 1e-13, 9.9e-3, 1e-4


def _scaled(point: Array, site: Arrays) -> tuple[Array, Array, Array, tuple[float, float]]:
    """The beams and gains at their limits, the power at each element, and the two factors."""
    gain, w = np.split(point.view(complex), [len(site["into"])])
    to_station = np.sqrt(STATION_W / squared(w).sum())
    w = to_station * w.reshape(site["direct"].shape[::-1])
    arriving_w = squared(site["into"] @ w).sum(1) + NOISE_W
    to_surface = np.sqrt(SURFACE_W / (squared(gain) @ arriving_w))
    return w, to_surface * gain, arriving_w, (to_station, to_surface)


def _loss(point: Array, site: Arrays) -> tuple[float, Array]:
    w, gain, arriving_w, (to_station, to_surface) = _scaled(point, site)
    into, out, arriving = site["into"], site["out"], site["into"] @ w
    channel = site["direct"] + (out * gain) @ into
    received = squared(heard := channel @ w)
    total = received.sum(1) + NOISE_W * (1 + squared(out) @ squared(gain))
    disturbance = total - received.diagonal()
    by_heard = 2 * heard * (1 / total[:, None] - (1 - np.eye(len(total))) / disturbance[:, None])
    by_gain = ((out.conj().T @ by_heard) * arriving.conj()).sum(1)
    by_gain += 2 * NOISE_W * gain * ((1 / total - 1 / disturbance) @ squared(out))
    price = np.vdot(gain, by_gain).real / SURFACE_W  # Of the scaling that keeps the limit.
    by_w = channel.conj().T @ by_heard - price * into.conj().T @ (squared(gain)[:, None] * arriving)
    by_w = to_station * (by_w - w * np.vdot(w, by_w).real / STATION_W)
    by_gain = to_surface * (by_gain - price * arriving_w * gain)
    return -np.log(total / disturbance).sum(), -np.r_[by_gain, by_w.ravel()].view(float)


def _climbed(site: Arrays, effort: tuple[int, int]) -> Arrays:
    (starts, steps), lengths = effort, (2 * len(site["into"]), 2 * site["direct"].size)
    sizes = np.repeat(np.power(lengths, -0.5), lengths)
    points = sizes * np.random.default_rng(0).normal(size=(starts, len(sizes)))
    ends = [lbfgs(_loss, point, steps, site) for point in points]
    loss, best = min((_loss(end, site)[0], n) for n, end in enumerate(ends))
    w, gain, *_ = _scaled(ends[best], site)
    return {"w": w, "gain": gain, "rate": -loss / np.log(2)}


EFFORTS = (1, 100), (1, 300), (1, 1000), (3, 1000), (10, 2000)
EXPERTS = [Method("L-BFGS", lambda site, effort: site_by_site(_climbed, site, effort), EFFORTS)]
CASE = Case(
    "active_surface",
    "best of 10 starts of L-BFGS",
    lambda site: site_by_site(_climbed, site, EFFORTS[-1])["rate"],
    EXPERTS,
    4,
    trains=False,
)
