"""A surface that transmits and reflects at once (Mu, Liu, Guo, Lin and Schober, 2022).

Each element splits its energy between its two sides. The beams need the least power that gives
two users on each side their SINR.
"""

import calo

SIDE = [0, 0, 1, 1]  # Of each user.


def sinr(site, x):
    surface = (x["split"].sqrt() * x["phase"]).mT[:, SIDE]  # (sites, users, elements)
    received = ((site["out"] * surface) @ site["into"] @ x["w"]).abs() ** 2
    signal = received.diagonal(dim1=1, dim2=2)
    return signal / (received.sum(-1) - signal + 1)


problem = calo.Problem(
    "star_surface",
    [
        calo.Parameter("into", calo.ComplexNormal(1 / 32), shape=("elements", "antennas")),
        calo.Parameter("out", calo.ComplexNormal(), shape=(4, "elements")),
    ],
    [
        calo.Budget("split", 2, total=1, per="elements"),
        calo.Phase("phase", ("elements", 2)),
        calo.Complex("w", ("antennas", 4)),
    ],
    lambda site, x: (x["w"].abs() ** 2).sum((1, 2)),
    maximize=False,
    constraints=[calo.Constraint("sinr", sinr, at_least=4)],
    sizes={"elements": 32, "antennas": 4},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])
