"""Four stacked surfaces of 100 elements form the beams (An, Di Renzo, Debbah and Yuen, 2023).

Each of four antennas sends one user's stream through all layers. Lengths are in wavelengths.
"""

import numpy as np
import torch

import calo
from calo.channels import correlated

LAYERS, USERS, GAP, POWER_W, NOISE_W = 4, 4, 1.25, 0.03, 4e-14
ELEMENTS = (np.indices((10, 10)).reshape(2, -1).T - 4.5) / 2
ANTENNAS = np.c_[(np.arange(USERS) - 1.5) / 2, np.zeros(USERS)]
APART = np.linalg.norm(ELEMENTS[:, None] - ELEMENTS, axis=-1)


def to_next_layer(sources):
    """By Rayleigh and Sommerfeld's formula, for elements of half a wavelength squared."""
    way = np.hypot(np.linalg.norm(ELEMENTS[:, None] - sources, axis=-1), GAP)
    return GAP / (4 * way**2) * (1 / (2 * np.pi * way) - 1j) * np.exp(2j * np.pi * way)


FEEDING, PASSING = torch.tensor(to_next_layer(ANTENNAS)), torch.tensor(to_next_layer(ELEMENTS))


def draw_channels(rng, sites, sizes):
    gain = 7e-7 * rng.uniform(15, 60, (sites, USERS, 1)) ** -3.5
    return {"h": gain**0.5 * correlated(rng, (sites, USERS, len(ELEMENTS)), np.sinc(2 * APART))}


def sum_rate(site, x):
    field = FEEDING
    for layer in range(LAYERS):
        field = x["phase"][:, layer, :, None] * (PASSING @ field if layer else field)
    received = (site["h"] @ field).abs() ** 2 * x["power_w"][:, None]
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(-1) - signal + NOISE_W)).sum(-1)


problem = calo.Problem(
    "stacked_surfaces",
    [calo.Parameter("h", shape=(USERS, len(ELEMENTS)), complex=True)],
    [calo.Phase("phase", (LAYERS, len(ELEMENTS))), calo.Budget("power_w", USERS, total=POWER_W)],
    sum_rate,
    sampler=draw_channels,
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])
