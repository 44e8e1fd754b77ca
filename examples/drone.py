"""A drone's closed path and its schedule, for the least mean rate (Wu, Zeng and Zhang, 2018).

It flies 100 m above a square of 2 km, and moves at most 30 m from one slot to the next.
"""

import torch

import calo


def least_rate(site, x):
    distance_m2 = (x["path_m"][:, :, None] - site["user_m"][:, None]).square().sum(-1)
    return (x["time"] * torch.log2(1 + 1e7 / (1e4 + distance_m2))).mean(1).amin(-1)


def hop_m2(site, x):
    return (x["path_m"] - x["path_m"].roll(1, 1)).square().sum(-1)


problem = calo.Problem(
    "drone",
    [calo.Parameter("user_m", calo.Uniform(0, 2000), shape=("users", 2))],
    [
        calo.Real("path_m", ("slots", 2), minimum=0, maximum=2000),
        calo.Budget("time", "users", total=1, per="slots"),
    ],
    least_rate,
    constraints=[calo.Constraint("speed", hop_m2, at_most=30**2)],
    sizes={"users": 6, "slots": 100},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])
