"""The beams of least power under channel errors (Wang, So, Chang, Ma and Chi, 2014).

Each user's SINR may fall below 10 in at most 5% of the errors.
"""

import calo


def sinr(site, x):
    received = ((site["guess"] + site["error"]) @ x["w"]).abs() ** 2
    signal = received.diagonal(dim1=1, dim2=2)
    return signal / (received.sum(-1) - signal + 0.1)


problem = calo.Problem(
    "outage_beams",
    [
        calo.Parameter("guess", calo.ComplexNormal(), shape=(3, 5)),
        calo.Parameter("error", calo.ComplexNormal(0.07**2), shape=(3, 5), hidden=True),
    ],
    [calo.Complex("w", (5, 3))],
    lambda site, x: (x["w"].abs() ** 2).sum((1, 2)),
    maximize=False,
    constraints=[calo.Constraint("sinr", sinr, at_least=10, outage=0.05)],
)

if __name__ == "__main__":
    found = calo.solve_arrays(problem.sample(3), problem=problem, solver="search")
    print(found["objective"], found["status"])
