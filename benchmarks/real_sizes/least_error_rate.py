"""Precoders for 48 carriers of a 4 by 4 link, with the least mean error rate of three QPSK streams.

After Palomar, Cioffi and Lagunas (2003), "Joint Tx-Rx beamforming design for multicarrier MIMO
channels". The receiver is the linear MMSE one, and the error rates reach 1e-15 and below.
"""

import numpy as np
import torch
from scipy.special import erfc

import calo
from benchmarks.real_sizes.tools import parameters_like
from benchmarks.suite.tools import bisected, normal

CARRIERS, ANTENNAS, STREAMS, TAPS = 48, 4, 3, 8
taps = normal(np.random.default_rng(0), 4, TAPS, ANTENNAS, ANTENNAS) / np.sqrt(TAPS)
sites = {"h": np.fft.fft(taps, 64, 1)[:, :CARRIERS], "power": CARRIERS * np.geomspace(30, 300, 4)}


def error_rate(site, x):
    through = site["h"] @ x["b"]
    errors = torch.linalg.inv(torch.eye(STREAMS) + through.mH @ through).diagonal(0, 2, 3).real
    return torch.erfc(torch.sqrt((1 / errors - 1) / 2)).mean((1, 2)) / 2


problem = calo.Problem(
    "least_error_rate",
    parameters_like(sites),
    [calo.Beam("b", (CARRIERS, ANTENNAS, STREAMS), power="power")],
    error_rate,
    maximize=False,
)


def by_hand(sites):
    """The paper's structure: each carrier fills its strongest modes, and turns them so that all
    streams have one error. One price of power then sets each carrier's water level."""
    gain = np.linalg.svdvals(sites["h"])[..., :STREAMS] ** 2

    def filled(level):
        powers = (level[..., None] / np.sqrt(gain) - 1 / gain).clip(0)
        return powers, 1 / (1 / (1 + gain * powers)).mean(-1) - 1 + 1e-300

    def levels(price):
        def is_dear(level):
            sinr = filled(level)[1]
            log_worth = -sinr / 2 - np.log(sinr) / 2 + 2 * np.log((1 + sinr) / level)
            return log_worth < np.log(price)

        return bisected(is_dear, np.full(gain.shape[:2], 1e-3), 1e5, 40)

    def fits(price):
        return filled(levels(price))[0].sum((1, 2))[:, None] <= sites["power"][:, None]

    price = bisected(fits, np.full((len(gain), 1), 1e-140), 1e3, 50)
    return erfc(np.sqrt(filled(levels(price))[1] / 2)).mean(1) / 2
