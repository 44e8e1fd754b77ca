"""The model is in kilometres, with the least rate as an epigraph."""

from functools import partial

import casadi
import numpy as np

from benchmarks.suite.case import Array, Arrays, Case
from benchmarks.suite.interior import Interior, Model

HOP_KM = 0.03


def _model(slots: int, user_m: tuple[int, int]) -> Model:
    users, symbol = user_m[0], casadi.SX.sym
    path, time, least = symbol("path", 2, slots), symbol("time", users, slots), symbol("least")
    user, rates = symbol("user", 2, users), []
    for k in range(users):
        squared = casadi.sum1((path - casadi.repmat(user[:, k], 1, slots)) ** 2)
        rates.append(casadi.dot(time[k, :], casadi.log(1 + 10 / (0.01 + squared))) / np.log(2))
    hops = casadi.sum1((path - casadi.horzcat(path[:, 1:], path[:, 0])) ** 2) / HOP_KM**2
    rows = casadi.vertcat(casadi.vertcat(*rates) / slots - least, hops.T, casadi.sum1(time).T)
    return Model(
        casadi.veccat(path, time, least),
        casadi.vec(user),
        -least,
        rows,
        (0, np.repeat([2, 1, np.inf], [2 * slots, users * slots, 1])),
        tuple(np.repeat(ends, [users, slots, slots]) for ends in ([0, -np.inf, 1], [np.inf, 1, 1])),
    )


def _start(slots: int, site: Arrays, rng: np.random.Generator) -> Array:
    """A circle near the users' centre, as in the paper, with equal shares."""
    angles, users = np.linspace(0, 2 * np.pi, slots, endpoint=False), len(site["user_m"])
    radius = rng.uniform(0.3, 0.9) * HOP_KM * slots / (2 * np.pi)
    centre = site["user_m"].mean(0) / 1000 + rng.normal(0, 0.1, 2)
    path = centre + radius * np.c_[np.cos(angles), np.sin(angles)]
    return np.r_[path.clip(0, 2).ravel(), np.full(users * slots, 1 / users), 0]


def _answer(slots: int, site: Arrays, x: Array) -> Arrays:
    path, time = x[: 2 * slots].reshape(slots, 2), x[2 * slots : -1].reshape(slots, -1).clip(0)
    longest = np.linalg.norm(path - np.roll(path, 1, 0), axis=1).max()
    path = path.mean(0) + (path - path.mean(0)) * min(1, HOP_KM / longest)
    return {"path_m": 1000 * path.clip(0, 2), "time": time / time.sum(1, keepdims=True)}


def interior(slots: int = 100) -> Interior:
    model, start, answer = (partial(one, slots) for one in (_model, _start, _answer))
    return Interior(model, lambda site: site["user_m"].ravel() / 1000, start, answer)


def truth(site: Arrays, slots: int = 100) -> Array:
    x = interior(slots).solve(site, starts=10)
    squared = ((x["path_m"][:, :, None] - site["user_m"][:, None]) ** 2).sum(-1)
    return (x["time"] * np.log2(1 + 1e7 / (1e4 + squared))).mean(1).min(-1)


IPOPT = interior()
EXPERTS = [IPOPT.rival((1, 30), (1, 50), (1, 80), (1, 3000), (3, 3000))]
CASE = Case("drone", "best of 10 starts of IPOPT", truth, EXPERTS, 16, trains=False)
