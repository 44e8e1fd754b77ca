"""The beams of least power that give each user its SINR, in watts."""

import calo

NOISE_W = 10**-12.4  # -94 dBm


def sinr(site, x):
    received = (site["h"] @ x["w"]).abs() ** 2  # [k, j]: of user j's signal, at user k
    signal = received.diagonal(dim1=1, dim2=2)
    return signal / (received.sum(-1) - signal + NOISE_W)


problem = calo.Problem(
    "least_power",
    [
        calo.Parameter("h", calo.ComplexNormal(1e-10), shape=("users", "antennas")),
        calo.Parameter("target", calo.Uniform(1, 30, log=True), shape="users"),
    ],
    [calo.Complex("w", ("antennas", "users"))],
    lambda site, x: (x["w"].abs() ** 2).sum((1, 2)),
    maximize=False,
    constraints=[calo.Constraint("sinr", sinr, at_least="target")],
    sizes={"users": 4, "antennas": 8},
)

if __name__ == "__main__":
    print(calo.fit(problem).solve_arrays(problem.sample(3), solver="net")["objective"])
