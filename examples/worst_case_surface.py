"""The least power that serves four users under every channel error within a ball (Zhou, Pan, Ren,
Wang and Nallanathan, 2020).

The channel from the surface to each user is known to 2% of its length. By the S-procedure, an SINR
holds for all such errors if one matrix is positive semidefinite. That matrix stands here in watts.
"""

import torch

import calo

SINR, NOISE_W, ERROR = 15, 1e-13, 0.02


def least_eigenvalues(site, x):
    users, elements = site["out"].shape[1:]
    at_surface = (x["phase"][..., None] * site["into"]) @ x["w"]
    expected = site["direct"] @ x["w"] + site["out"] @ at_surface
    # For each user: what an error in each element adds to the streams, and then the streams.
    streams = torch.cat([at_surface[:, None].expand(-1, users, -1, -1), expected[:, :, None]], 2)
    weights = torch.eye(users, dtype=torch.float64) * (1 + 1 / SINR) - 1
    squared_radius = ERROR**2 * site["out"].abs().square().sum(-1, keepdim=True)
    price = x["price"][..., None]
    diagonal = torch.cat([price.expand(-1, -1, elements), -NOISE_W - price * squared_radius], -1)
    matrices = (streams * weights[:, None]) @ streams.mH + diagonal.diag_embed()
    return torch.linalg.eigvalsh(matrices)[..., 0]


problem = calo.Problem(
    "worst_case_surface",
    [
        calo.Parameter("direct", calo.ComplexNormal(4e-11), shape=("users", "antennas")),
        calo.Parameter("into", calo.ComplexNormal(2e-7), shape=("elements", "antennas")),
        calo.Parameter("out", calo.ComplexNormal(2e-6), shape=("users", "elements")),
    ],
    [
        calo.Complex("w", ("antennas", "users")),
        calo.Phase("phase", "elements"),
        calo.Real("price", "users", minimum=0),
    ],
    lambda site, x: x["w"].abs().square().sum((1, 2)),
    maximize=False,
    constraints=[calo.Constraint("robust", least_eigenvalues, at_least=0)],
    sizes={"users": 4, "antennas": 6, "elements": 16},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])
