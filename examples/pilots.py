"""Phases and beams from received pilots alone (Jiang, Cheng and Yu, 2021, figure 6a).

A station of 8 antennas serves three users, with a surface of 10 x 10 elements. In each round of
three pilots the surface has other phases. The direct and the reflected path are raised by 100 dB.
"""

import numpy as np
import torch

import calo
from calo.channels import from_db, linear_array, path_loss_db, planar_array, rayleigh, rician

STATION_M, USERS, ANTENNAS, SIDE = np.array([100.0, -100, 0]), 3, 8, 10
POWER, PILOT_NOISE = 10**0.5, 10**-1.5 / USERS


def amplitude(path_m, at_1_m_db, exponent):
    distance_m = np.linalg.norm(path_m, axis=-1, keepdims=True)
    return from_db(-path_loss_db(distance_m, at_1_m_db, exponent)) ** 0.5


def surface_response(place_m):
    """The surface's rows count along y, and its columns along z."""
    x, y, z = np.moveaxis(place_m, -1, 0)
    return planar_array(SIDE, SIDE, np.arctan2(z, x), np.arctan2(y, np.hypot(x, z)))


def channels(rng, sites):
    place_m = rng.uniform([5, -35, -20], [35, 35, -20], (sites, USERS, 3))
    sight = np.outer(surface_response(STATION_M), linear_array(ANTENNAS, np.pi / 4))
    direct = rayleigh(rng, (sites, USERS, ANTENNAS))
    into = rician(rng, np.broadcast_to(sight, (sites, *sight.shape)), k_factor_db=10)
    out = rician(rng, surface_response(place_m), k_factor_db=10)
    return {
        "direct": amplitude(place_m - STATION_M, 32.6 - 100, 3.67) * direct,
        "into": amplitude(STATION_M, 30 - 50, 2.2) * into,
        "out": amplitude(place_m, 30 - 50, 2.2) * out,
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
        noise = PILOT_NOISE**0.5 * rayleigh(rng, reflected.shape)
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
