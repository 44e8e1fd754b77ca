"""Phases and beams from received pilots alone (Jiang, Cheng and Yu, 2021, figure 6a).

A station of 8 antennas serves three users, with a surface of 10 x 10 elements. In each round of
three pilots the surface has other phases. The direct and the reflected path are raised by 100 dB.
"""

import numpy as np
import torch

import calo

STATION_M, USERS, ANTENNAS, SIDE = np.array([100.0, -100, 0]), 3, 8, 10
POWER, PILOT_NOISE = 10**0.5, 10**-1.5 / USERS


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def hop(rng, sight, distance_m):
    loss_db = 30 + 22 * np.log10(distance_m) - 50
    return 10 ** (-loss_db / 20) * (10**0.5 * sight + normal(rng, *sight.shape)) / 11**0.5


def channels(rng, sites):
    place_m = rng.uniform([5, -35, -20], [35, 35, -20], (sites, USERS, 3))
    far_m = np.linalg.norm(place_m - STATION_M, axis=-1, keepdims=True)
    near_m, station_m = np.linalg.norm(place_m, axis=-1, keepdims=True), np.linalg.norm(STATION_M)
    grid = np.stack([np.zeros(SIDE**2), *np.divmod(np.arange(SIDE**2), SIDE)])
    toward = STATION_M / station_m
    sight = np.exp(1j * np.pi * ((toward @ grid)[:, None] + toward[0] * np.arange(ANTENNAS)))
    loss_db = 32.6 + 36.7 * np.log10(far_m) - 100
    return {
        "direct": 10 ** (-loss_db / 20) * normal(rng, sites, USERS, ANTENNAS),
        "into": hop(rng, np.broadcast_to(sight, (sites, *sight.shape)), station_m),
        "out": hop(rng, np.exp(1j * np.pi * (place_m / near_m) @ grid), near_m),
    }


def sum_rate(site, x):
    channel = site["direct"] + (site["out"] * x["phase"][:, None]) @ site["into"]
    received = (channel @ x["w"]).abs() ** 2
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(-1) - signal + 1)).sum(-1)


def problem(pilots=15):
    rounds = pilots // USERS
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((rounds, SIDE**2)))

    def sampler(rng, sites, sizes):
        site = channels(rng, sites)
        reflected = (site["out"][:, :, None] * phases) @ site["into"][:, None]
        noise = PILOT_NOISE**0.5 * normal(rng, *reflected.shape)
        return site | {"received": site["direct"][:, :, None] + reflected + noise}

    shapes = {"direct": (USERS, ANTENNAS), "into": (SIDE**2, ANTENNAS), "out": (USERS, SIDE**2)}
    return calo.Problem(
        "pilots",
        [
            calo.Parameter("received", shape=(USERS, rounds, ANTENNAS), complex=True),
            *(calo.Parameter(k, shape=v, complex=True, hidden=True) for k, v in shapes.items()),
        ],
        [calo.Phase("phase", SIDE**2), calo.Beam("w", (ANTENNAS, USERS), power=POWER)],
        sum_rate,
        sampler=sampler,
        settings={"pilots": pilots},
    )


if __name__ == "__main__":
    solver = calo.fit(problem())
    print(solver.solve_arrays(solver.problem.sample(200))["objective"].mean())
