"""L-BFGS on the angles and on the powers' logarithms, with the gradient by the adjoint field.

The powers stay equal at first, or some users would lose theirs before the beams have formed.
"""

import numpy as np

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.tools import lbfgs, site_by_site, squared

LAYERS, USERS, GAP, POWER_W, NOISE_W = 4, 4, 1.25, 0.03, 4e-14
_PLACES = ((np.arange(10) - 4.5)[:, None] + 1j * (np.arange(10) - 4.5)).ravel() / 2
_WAYS = np.hypot(abs(_PLACES[:, None] - np.r_[(np.arange(USERS) - 1.5) / 2, _PLACES]), GAP)
_SPREAD = GAP * np.exp(2j * np.pi * _WAYS) * (1 / (2 * np.pi * _WAYS) - 1j) / (2 * _WAYS) ** 2
FEEDING, PASSING = _SPREAD[:, :USERS].copy(), _SPREAD[:, USERS:].copy()


def _parts(point: Array) -> tuple[Array, Array]:
    weights = np.exp(point[:USERS] - point[:USERS].max())
    return weights / weights.sum(), np.exp(1j * point[USERS:]).reshape(LAYERS, -1)


def _loss(point: Array, h: Array, moves_powers: bool) -> tuple[float, Array]:
    shares, phases = _parts(point)
    fields = [phases[0][:, None] * FEEDING]
    for phase in phases[1:]:
        fields.append(phase[:, None] * (PASSING @ fields[-1]))
    heard = h @ fields[-1]
    received = squared(heard) * shares
    total = 1 + received.sum(1, keepdims=True)
    disturbance = total - received.diagonal()[:, None]
    by_received = 1 / total - (1 - np.eye(USERS)) / disturbance
    adjoint, by_angles = h.T @ (2 * by_received * shares * heard.conj()), []
    for phase, field in zip(phases[::-1], fields[::-1], strict=True):
        by_angles.insert(0, -(adjoint * field).imag.sum(1))
        adjoint = PASSING.T @ (phase[:, None] * adjoint)
    by_logs = (by_received * received).sum(0)
    gradient = np.concatenate([moves_powers * (by_logs - shares * by_logs.sum()), *by_angles])
    return -np.log(total / disturbance).sum(), -gradient


def _climbed(site: Arrays, effort: tuple[int, int]) -> Arrays:
    (starts, steps), h = effort, site["h"] * np.sqrt(POWER_W / NOISE_W)
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (starts, LAYERS * len(_PLACES)))
    ends = [lbfgs(_loss, np.r_[np.zeros(USERS), one], steps // 4, h, False) for one in angles]
    ends = [lbfgs(_loss, one, steps, h, True) for one in ends]
    loss, best = min((_loss(end, h, True)[0], n) for n, end in enumerate(ends))
    shares, phases = _parts(ends[best])
    return {"phase": phases, "power_w": POWER_W * shares, "rate": -loss / np.log(2)}


EFFORTS = (1, 300), (1, 1000), (3, 1000), (8, 1000), (20, 2000)
EXPERTS = [Method("L-BFGS", lambda site, effort: site_by_site(_climbed, site, effort), EFFORTS)]
CASE = Case(
    "stacked_surfaces",
    "best of 20 starts of L-BFGS",
    lambda site: site_by_site(_climbed, site, EFFORTS[-1])["rate"],
    EXPERTS,
    4,
    trains=False,
)
