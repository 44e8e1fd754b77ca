"""A surface that is set once, and beams that follow the fading (Zhao, Wu, Zhao and Zhang, 2021).

Each hop is a line of sight, which is seen, plus fading of equal power.
"""

import numpy as np
import torch

import calo

ELEMENTS, ANTENNAS, USERS = 32, 4, 3


def lines_of_sight(rng, sites, sizes):
    def response(length, *shape):
        angle_rad = rng.uniform(-np.pi / 2, np.pi / 2, (sites, *shape))
        return calo.channels.linear_array(length, angle_rad)

    into = response(ELEMENTS)[:, :, None] * response(ANTENNAS)[:, None]
    return {"into": into, "out": response(ELEMENTS, USERS)}


def sum_rate(site, x):
    into, out = site["into"] + site["into_fading"], site["out"] + site["out_fading"]
    channel = 0.3 * site["direct"] + (out * x["phase"][:, None]) @ into / 40
    received = (channel @ x["w"]).abs() ** 2
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(-1) - signal + 1)).sum(-1)


fading = calo.ComplexNormal()
problem = calo.Problem(
    "two_timescales",
    [
        calo.Parameter("into", shape=(ELEMENTS, ANTENNAS), complex=True),
        calo.Parameter("out", shape=(USERS, ELEMENTS), complex=True),
        calo.Parameter("into_fading", fading, shape=(ELEMENTS, ANTENNAS), hidden=True),
        calo.Parameter("out_fading", fading, shape=(USERS, ELEMENTS), hidden=True),
        calo.Parameter("direct", fading, shape=(USERS, ANTENNAS), hidden=True),
    ],
    [calo.Phase("phase", ELEMENTS), calo.Beam("w", (ANTENNAS, USERS), power=30, adapts=True)],
    sum_rate,
    sampler=lines_of_sight,
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(2), problem=problem, solver="search")["objective"])
