"""The capacity of a 4 by 4 link with a surface of 80 elements, at 30 dBm and a noise of -90 dBm.

After Zhang and Zhang (2020), "Capacity characterization for intelligent reflecting surface aided
MIMO communication".
"""

import numpy as np
import torch

import calo
from benchmarks.real_sizes.tools import parameters_like
from benchmarks.suite.tools import adjoint, normal, water_filled

ANTENNAS, ELEMENTS, POWER_W, NOISE_W, STARTS = 4, 80, 1, 1e-12, 20
rng = np.random.default_rng(0)
sites = {
    "direct": np.sqrt(1e-3 * 170**-3.5) * normal(rng, 8, ANTENNAS, ANTENNAS),
    "into": np.sqrt(1e-3 * 168**-2.2) * normal(rng, 8, ELEMENTS, ANTENNAS),
    "out": np.sqrt(1e-3 * 3.5**-2.8) * normal(rng, 8, ANTENNAS, ELEMENTS),
}


def capacity(site, x):
    channel = site["direct"] + (site["out"] * x["phase"][:, None]) @ site["into"]
    received = channel @ x["q"] @ channel.mH / NOISE_W
    return torch.log2(torch.linalg.det(torch.eye(ANTENNAS) + received).real)


problem = calo.Problem(
    "mimo_surface",
    parameters_like(sites),
    [calo.Phase("phase", ELEMENTS), calo.Covariance("q", ANTENNAS, power=POWER_W, at_most=True)],
    capacity,
)


def by_hand(sites):
    """The paper's alternation: water-filling, and then each phase in closed form."""
    direct, into, out = (sites[name].repeat(STARTS, 0) for name in ("direct", "into", "out"))
    phase = np.exp(2j * np.pi * np.random.default_rng(0).random(into.shape[:2]))
    for _ in range(60):
        channel = (direct + (out * phase[:, None]) @ into) / np.sqrt(NOISE_W)
        _, values, modes = np.linalg.svd(channel)
        powers = water_filled(values**-2, POWER_W)
        precoder = adjoint(modes) * np.sqrt(powers)[:, None]
        through, arriving = channel @ precoder, into @ precoder / np.sqrt(NOISE_W)
        for m in range(ELEMENTS):
            own = out[:, :, m, None] * arriving[:, None, m]
            rest = through - phase[:, m, None, None] * own
            fixed = np.eye(ANTENNAS) + rest @ adjoint(rest) + own @ adjoint(own)
            turn = np.linalg.solve(fixed, own @ adjoint(rest)).trace(axis1=1, axis2=2)
            phase[:, m] = np.exp(-1j * np.angle(turn))
            through = rest + phase[:, m, None, None] * own
    return np.log2(1 + values**2 * powers).sum(1).reshape(-1, STARTS).max(1)
