"""Power control that maximises the least SINR. gain[k, j] is from transmitter j to receiver k."""

import numpy as np

import calo

NOISE_W = 1e-13


def draw_gains(rng, sites, sizes):
    direct = np.eye(sizes["links"], dtype=bool)
    low, high = np.where(direct, -10, -13), np.where(direct, -7, -9.5)
    return {"gain": 10 ** rng.uniform(low, high, (sites, *direct.shape))}


def least_sinr(site, x):
    received = site["gain"] * x["p"][:, None, :]
    signal = received.diagonal(dim1=1, dim2=2)
    return (signal / (received.sum(-1) - signal + NOISE_W)).amin(-1)


problem = calo.Problem(
    "max_min_sinr",
    [calo.Parameter("gain", shape=("links", "links"), unit="linear", low=0)],
    [calo.Real("p", "links", minimum=0, maximum=0.2)],
    least_sinr,
    sampler=draw_gains,
    sizes={"links": 6},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search"))
