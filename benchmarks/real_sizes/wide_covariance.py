"""The least Cramér-Rao bound of an extended target, at a rate of 40 bit/s/Hz and with 1 W.

After Hua, Han and Xu (2024), "MIMO integrated sensing and communication: CRB-rate tradeoff", but
with 65 antennas.
"""

import numpy as np
import torch
from scipy.optimize import brentq

import calo
from benchmarks.real_sizes.tools import parameters_like
from benchmarks.suite.tools import bisected, normal

ANTENNAS, RECEIVING, RATE, NOISE_W = 65, 8, 40, 1e-11
sites = {"h": 1e-5 * normal(np.random.default_rng(0), 4, RECEIVING, ANTENNAS)}


def rate(site, x):
    received = site["h"] @ x["q"] @ site["h"].mH / NOISE_W
    return torch.linalg.slogdet(torch.eye(RECEIVING) + received)[1] / np.log(2)


problem = calo.Problem(
    "wide_covariance",
    parameters_like(sites),
    [calo.Covariance("q", ANTENNAS, power=1, at_most=True)],
    lambda site, x: torch.linalg.inv(x["q"]).diagonal(0, 1, 2).real.sum(-1),
    maximize=False,
    constraints=[calo.Constraint("rate", rate, at_least=RATE)],
)


def by_hand(sites):
    """The covariance has the channel's singular vectors, and two prices give their powers."""

    def least_bound(h):
        gain = np.r_[np.linalg.svdvals(h) ** 2 / NOISE_W, np.zeros(ANTENNAS - RECEIVING)]

        def powers(log_reward):
            def at(log_price):
                def is_dear(p):
                    return p**-2 + np.exp(log_reward) * gain / (1 + gain * p) < np.exp(log_price)

                return bisected(is_dear, 1e-9 + 0 * gain, 10)

            return at(brentq(lambda log_price: at(log_price).sum() - 1, 0, 30))

        log_reward = brentq(lambda one: np.log2(1 + gain * powers(one)).sum() - RATE, -5, 20)
        return (1 / powers(log_reward)).sum()

    return np.array([least_bound(h) for h in sites["h"]])
