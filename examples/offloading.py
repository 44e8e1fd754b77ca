"""Wireless-powered edge computing, from Huang, Bi and Zhang's DROO (IEEE TMC 2020).

Each device computes locally or offloads in a time slot of its own. The time that no slot takes
charges all devices. To check against the authors' optima: --data path/to/their/data_10.mat
"""

import argparse

import numpy as np
import scipy.io
import torch

import calo

MU, POWER_W, K, PHI, BAND_HZ, V, NOISE_W = 0.7, 3, 1e-26, 100, 2e6, 1.1, 1e-10
DISTANCE_M = 2.5 + 0.3 * np.arange(10)
MEAN_GAIN = 3 * (3e8 / (4 * np.pi * 915e6 * DISTANCE_M)) ** 2.8
WEIGHT = [1, 1.5] * 5


def computation_rate(site, x):
    h, m, tau = site["h"], x["offload"], x["slot"]
    a = (1 - tau.sum(-1, keepdim=True)).clamp(min=0)
    local = (MU * POWER_W * h * a / K) ** (1 / 3) / PHI
    offloaded = BAND_HZ / V * tau * torch.log2(1 + MU * POWER_W * a * h**2 / (tau * NOISE_W))
    return (site["weight"] * ((1 - m) * local + m * offloaded)).sum(-1)


problem = calo.Problem(
    "offloading",
    [
        calo.Parameter("h", calo.Exponential(MEAN_GAIN), shape="devices", low=0),
        calo.Parameter("weight", [WEIGHT], shape="devices", low=0),
    ],
    [calo.Binary("offload", "devices"), calo.Budget("slot", "devices", total=1, at_most=True)],
    computation_rate,
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="data/data_10.mat of github.com/revenol/DROO")
    path = parser.parse_args().data
    if path is None:
        print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search"))
    else:
        data = scipy.io.loadmat(path)
        sites, optimum = (
            {"h": data["input_h"][-6000:], "weight": WEIGHT},
            data["output_obj"][-6000:, 0],
        )
        share = calo.solve_arrays(sites, problem=problem, solver="search")["objective"] / optimum
        print(f"search: {share.mean():.4%} of the optimum, and {share.min():.2%} at worst")
