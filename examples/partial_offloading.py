"""Thirty users each finish a task within 0.1 s, in part at a server, with the least energy.

They share the band and the server. All is in hertz, watts, bits and seconds, with no scaling.
"""

import torch

import calo

CYCLES_A_BIT, KAPPA, NOISE_W_A_HZ, DEADLINE_S = 1000, 1e-27, 4e-21, 0.1


def upload_s(site, x):
    snr = site["gain"] * x["power_w"] / (NOISE_W_A_HZ * x["band_hz"])
    return x["share"] * site["bits"] / (x["band_hz"] * torch.log2(1 + snr))


def local_cycles(site, x):
    return (1 - x["share"]) * site["bits"] * CYCLES_A_BIT


def energy_j(site, x):
    computing_j = KAPPA * x["clock_hz"] ** 2 * local_cycles(site, x)
    return (computing_j + x["power_w"] * upload_s(site, x)).sum(-1)


def times_s(site, x):
    remote_s = upload_s(site, x) + x["share"] * site["bits"] * CYCLES_A_BIT / x["server_hz"]
    return torch.stack([local_cycles(site, x) / x["clock_hz"], remote_s], 1)


problem = calo.Problem(
    "partial_offloading",
    [
        calo.Parameter("gain", calo.Uniform(1e-13, 1e-10, log=True), shape="users"),
        calo.Parameter("bits", calo.Uniform(3e4, 1.2e5), shape="users"),
    ],
    [
        calo.Real("share", "users", 0, 1),
        calo.Real("power_w", "users", 1e-5, 0.2),
        calo.Real("clock_hz", "users", 1e6, 1.5e9),
        calo.Budget("band_hz", "users", total=1e7, minimum=1e3),
        calo.Budget("server_hz", "users", total=2e10, minimum=1e6),
    ],
    energy_j,
    maximize=False,
    constraints=[calo.Constraint("deadline", times_s, at_most=DEADLINE_S)],
    sizes={"users": 30},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])
