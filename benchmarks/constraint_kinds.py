"""Default fits under each kind of constraint. The defaults were chosen with these in view."""

import warnings

import torch

import calo
from calo import Binary, Budget, Choice, Constraint, Parameter, Problem, Real

U = calo.Uniform
dispatch = Problem(
    "dispatch",
    [
        Parameter("cost", U(1, 5), shape="units"),
        Parameter("yield_", U(0.6, 1), shape="units"),
        Parameter("demand", U(0.5, 3.5)),
    ],
    [Real("p", "units", 0, 1)],
    lambda s, x: (s["cost"] * (x["p"] + x["p"] ** 2)).sum(-1),
    maximize=False,
    constraints=[
        Constraint("balance", lambda s, x: (s["yield_"] * x["p"]).sum(-1), equals="demand")
    ],
    sizes={"units": 6},
)
knapsack = Problem(
    "caching",
    [Parameter("hits", U(1, 10), shape="files"), Parameter("size", U(1, 10), shape="files")],
    [Binary("store", "files")],
    lambda s, x: (s["hits"] * x["store"]).sum(-1),
    constraints=[Constraint("room", lambda s, x: (s["size"] * x["store"]).sum(-1), at_most=20)],
    sizes={"files": 10},
)


watts = Problem(
    "watts",
    [Parameter("gain", U(1e-11, 1e-8, log=True), shape="ch"), Parameter("rate", U(5, 30))],
    [Real("p", "ch", 0, 1)],
    lambda s, x: x["p"].sum(-1),
    maximize=False,
    constraints=[
        Constraint(
            "rate", lambda s, x: torch.log2(1 + s["gain"] * x["p"] / 1e-13).sum(-1), equals="rate"
        )
    ],
    sizes={"ch": 4},
)


def rates(s, x):
    return (x["owner"] * torch.log2(1 + s["gain"] * x["p"][..., None])).sum(1)


ofdma = Problem(
    "ofdma",
    [Parameter("gain", calo.Exponential(30), shape=("carriers", "users"))],
    [Choice("owner", "users", per="carriers"), Budget("p", "carriers", total=1)],
    lambda s, x: rates(s, x).sum(-1),
    constraints=[Constraint("least_rate", rates, at_least=2)],
    sizes={"carriers": 4, "users": 2},
)

if __name__ == "__main__":
    from unseen import measure

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for problem in (dispatch, watts, knapsack, ofdma):
        measure(problem, 100)
