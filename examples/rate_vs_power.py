"""The weighted sum rate against the power, with a surface (Guo, Liang, Chen and Larsson, 2020).

Their scene is that of the built-in ris_downlink: 4 antennas, 4 users and 100 elements.

Usage: rate_vs_power.py [FIGURE.pdf]
"""

import sys

import torch

import calo
from calo.channels import dbm_to_w

NOISE_DBM = -117.45


def sum_rate(site, x):
    channel = site["direct"] + (site["ris_user"] * x["phase"][:, None]) @ site["bs_ris"]
    received_w = (channel @ x["beam"]).abs() ** 2
    signal_w = received_w.diagonal(dim1=1, dim2=2)
    sinr = signal_w / (received_w.sum(-1) - signal_w + dbm_to_w(NOISE_DBM))
    return (site["weight"] * torch.log2(1 + sinr)).sum(-1)


problem = calo.Problem(
    "rate_vs_power",
    [
        calo.Parameter("direct", shape=("users", "antennas"), complex=True),
        calo.Parameter("bs_ris", shape=("elements", "antennas"), complex=True),
        calo.Parameter("ris_user", shape=("users", "elements"), complex=True),
        calo.Parameter("weight", shape="users"),
        calo.Parameter("transmit_power_dbm"),
    ],
    [
        calo.Beam("beam", ("antennas", "users"), lambda site: dbm_to_w(site["transmit_power_dbm"])),
        calo.Phase("phase", "elements"),
    ],
    sum_rate,
    objective_name="weighted_sum_rate_bps_hz",
    sampler=calo.get_problem("ris_downlink").sampler,
    sizes={"antennas": 4, "users": 4, "elements": 100},
)
schemes = {
    "Joint design": "search",
    "Zero-forcing": calo.Scheme(fixed={"beam": "zf"}),
    "Random phases": calo.Scheme(fixed={"phase": "random"}),
    "No surface": calo.Scheme(set={"bs_ris": 0}, fixed={"phase": 1}),
}

if __name__ == "__main__":
    vary = {"transmit_power_dbm": range(0, 11, 2)}
    study = calo.study(problem, vary, schemes, folder="outputs/rate_vs_power")
    print(study)
    study.plot(sys.argv[1] if sys.argv[1:] else "rate_vs_power.pdf")
