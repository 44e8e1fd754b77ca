"""One beam of 1 W sends the same data to all users. Maximise the least SNR."""

import numpy as np

import calo
from calo.channels import dbm_to_w, from_db, path_loss_db

NOISE_W = float(dbm_to_w(-94))


def draw_channels(rng, sites, sizes):
    distance_m = rng.uniform(100, 200, (sites, sizes["users"], 1))
    real, imaginary = rng.normal(size=(2, sites, sizes["users"], sizes["antennas"])) / np.sqrt(2)
    loss_db = path_loss_db(distance_m, 128.1, 3.76, reference_m=1000)
    return {"h": from_db(-loss_db) ** 0.5 * (real + 1j * imaginary)}


def least_snr(site, x):
    return ((site["h"] @ x["w"][..., None]).abs() ** 2 / NOISE_W).amin((1, 2))


problem = calo.Problem(
    "multicast",
    [calo.Parameter("h", shape=("users", "antennas"), complex=True)],
    [calo.Beam("w", "antennas", power=1)],
    least_snr,
    sampler=draw_channels,
    sizes={"users": 12, "antennas": 8},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])
