"""Two short packets share 100 symbols and 50 µJ (Ren, Pan, Deng, Elkashlan and Nallanathan, 2020).

The near device may lose one packet in a billion. The far one's error rate is minimised, and spans
many decades from site to site.
"""

import math

import torch

import calo

PACKET_NATS, SYMBOL_S, ENERGY_J, NOISE_W = 100 * math.log(2), 1e-6, 50e-6, 5e-15


def error_rates(site, x):
    """The normal approximation of Polyanskiy, Poor and Verdú (2010)."""
    snr = site["gain"] * x["power_w"] / NOISE_W
    spare_nats = x["symbols"] * torch.log(1 + snr) - PACKET_NATS
    variance = x["symbols"] * (1 - 1 / (1 + snr) ** 2)
    return torch.erfc(spare_nats / torch.sqrt(2 * variance)) / 2


def energy_j(site, x):
    return SYMBOL_S * (x["symbols"] * x["power_w"]).sum(-1)


problem = calo.Problem(
    "short_packets",
    [calo.Parameter("gain", calo.Uniform([3e-13, 1e-14], [1e-12, 5e-14], log=True))],
    [
        calo.Budget("symbols", 2, total=100, integer=True, minimum=1),
        calo.Real("power_w", 2, minimum=0, maximum=ENERGY_J / SYMBOL_S),
    ],
    lambda site, x: error_rates(site, x)[:, 1],
    maximize=False,
    constraints=[
        calo.Constraint("near", lambda site, x: error_rates(site, x)[:, 0], at_most=1e-9),
        calo.Constraint("energy", energy_j, at_most=ENERGY_J),
    ],
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])
