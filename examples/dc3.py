"""The benchmarks of Donti, Rolnick and Kolter's DC3 (ICLR 2021), with their random numbers.

Minimise ½ Σ q y² + p·y, or with p·sin y, subject to A y = x and G y ≤ h.
"""

import numpy as np
import torch

import calo

rng = np.random.RandomState(17)
q, p = torch.tensor(rng.random(100)), torch.tensor(rng.random(100))
A = torch.tensor(rng.normal(size=(50, 100)))
TEST_X = rng.uniform(-1, 1, (10_000, 50))[-833:]
G = torch.tensor(rng.normal(size=(50, 100)))
h = (G @ A.pinverse()).abs().sum(-1)


def problem(convex=True):
    def cost(site, x):
        y = x["y"]
        return (q * y**2 / 2 + p * (y if convex else y.sin())).sum(-1)

    return calo.Problem(
        "dc3",
        [calo.Parameter("x", calo.Uniform(-1, 1), shape=50)],
        [calo.Real("y", 100)],
        cost,
        maximize=False,
        constraints=[
            calo.Constraint("balance", lambda site, x: x["y"] @ A.T, equals="x"),
            calo.Constraint("limit", lambda site, x: x["y"] @ G.T, at_most=h),
        ],
        settings={"convex": convex},
    )


if __name__ == "__main__":
    result = calo.fit(problem()).solve_arrays({"x": TEST_X}, solver="net")
    print(result["objective"].mean(), (result["status"] == "feasible").mean())
