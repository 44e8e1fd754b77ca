"""SLSQP on each user's worst margin, which needs no matrix inequality.

The worst error solves a trust-region problem, whose multiplier is the S-procedure's. By Danskin's
theorem the margin's gradient is that with this error held fixed.
"""

import numpy as np

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.tools import adjoint, site_by_site, slsqp, squared

SINR, NOISE_W, ERROR = 15, 1e-13, 0.02


def _worst(site: Arrays, w: Array, phase: Array) -> tuple[Array, Array, Array]:
    """For each user: the margins' weights of the streams, the worst error and its multiplier."""
    weights = np.eye(w.shape[1]) * (1 + 1 / SINR) - 1
    streams = (phase[:, None] * site["into"]) @ w
    basis, moved = np.linalg.qr(streams)  # Only errors in these directions change anything.
    values, vectors = np.linalg.eigh((moved * weights[:, None]) @ adjoint(moved))
    pulls = weights * (site["direct"] @ w + site["out"] @ streams).conj() @ moved.T
    pulls = (adjoint(vectors) @ pulls[..., None])[..., 0]
    radius = ERROR * np.linalg.norm(site["out"], axis=1, keepdims=True)
    least = (-values[:, :1]).clip(0)
    price = least + abs(pulls[:, :1]) / radius / 2 + 1e-12 * least
    for _ in range(8):  # Newton's method on the secular equation (Moré and Sorensen, 1983).
        parts = squared(pulls / (values + price))
        length = np.sqrt(parts.sum(1, keepdims=True))
        step = (length / radius - 1) * length**2 / (parts / (values + price)).sum(1, keepdims=True)
        price = np.maximum(price + step, (least + price) / 2)
    errors = -(basis @ vectors @ (pulls / (values + price))[..., None])[..., 0].conj()
    return weights, errors, price


def _least_power(site: Arrays, effort: tuple[int, float]) -> Arrays:
    site = site | {name: site[name] / np.sqrt(NOISE_W) for name in ("direct", "into")}
    shape, rng = site["direct"].shape[::-1], np.random.default_rng(0)
    reals, last = 2 * site["direct"].size, {}

    def at(point: Array) -> Arrays:
        if not np.array_equal(last.get("point"), point):
            w, phase = point[:reals].copy().view(complex).reshape(shape), np.exp(1j * point[reals:])
            weights, errors, price = _worst(site, w, phase)
            out = (site["out"] + errors) * phase
            channel = site["direct"] + out @ site["into"]
            pull = 2 * weights * (heard := channel @ w)
            by_w = (channel.conj()[:, :, None] * pull[:, None]).reshape(len(pull), -1).view(float)
            by_angles = -(out * (pull.conj() @ (site["into"] @ w).T)).imag
            # The dual value is what the S-procedure confirms, even if the multiplier is rough.
            unused = ERROR**2 * squared(site["out"]).sum(1) - squared(errors).sum(1)
            margin = (weights * squared(heard)).sum(1) - price[:, 0] * unused
            last.update(point=point.copy(), w=w, phase=phase, price=price[:, 0], margin=margin)
            last["slopes"] = np.c_[by_w, by_angles]
        return last

    def power(point: Array) -> tuple[float, Array]:
        beams = point * (np.arange(len(point)) < reals)
        return beams @ beams, 2 * beams

    def from_zero_forcing(angles: Array) -> Arrays:
        channel = site["direct"] + (site["out"] * np.exp(1j * angles)) @ site["into"]
        start = np.r_[(5 * np.linalg.pinv(channel)).ravel().view(float), angles]
        limit = {
            "type": "ineq",
            "fun": lambda z: at(z)["margin"] - 1,
            "jac": lambda z: at(z)["slopes"],
        }
        end = at(slsqp(power, start, effort[1], constraints=limit))
        growth = (1 + 1e-7) / end["margin"].min() if end["margin"].min() > 0 else np.nan
        answer = {"w": np.sqrt(growth) * end["w"], "price": growth * NOISE_W * end["price"]}
        return answer | {"phase": end["phase"], "power_w": squared(answer["w"]).sum()}

    ends = map(from_zero_forcing, rng.uniform(-np.pi, np.pi, (effort[0], len(site["into"]))))
    return min(ends, key=lambda end: np.nan_to_num(end["power_w"], nan=np.inf))


EFFORTS = (1, 1e-5), (1, 1e-7), (1, 1e-9), (3, 1e-9), (8, 1e-10)
EXPERTS = [Method("SLSQP", lambda site, effort: site_by_site(_least_power, site, effort), EFFORTS)]
CASE = Case(
    "worst_case_surface",
    "best of 8 starts of SLSQP",
    lambda site: site_by_site(_least_power, site, EFFORTS[-1])["power_w"],
    EXPERTS,
    16,
    trains=False,
)
