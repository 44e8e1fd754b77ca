"""Small problems for the tests of studies."""

import torch

import calo

EQUAL = calo.Scheme(fixed={"p": "equal"})


def water_filling(scale=1.0, **options):
    parameters = [
        calo.Parameter("gain", calo.Exponential(), shape="carriers", low=0),
        calo.Parameter("power", 1.0, unit="W", low=0),
    ]
    return calo.Problem(
        "water",
        parameters,
        options.pop("variables", [calo.Budget("p", "carriers", total="power")]),
        lambda site, x: scale * torch.log2(1 + site["gain"] * x["p"]).sum(-1),
        **{"sizes": {"carriers": 3}, "objective_name": "rate_bps_hz"} | options,
    )


def with_floor():
    """The first carrier needs an SNR of 1, which takes a gain of 1 / power."""
    floor = calo.Constraint("floor", lambda site, x: site["gain"][:, 0] * x["p"][:, 0], at_least=1)
    return water_filling(constraints=[floor])


def best_carrier(site):
    gain = site["gain"]
    return {"p": (gain == gain.amax(1, keepdim=True)) * site["power"][:, None]}


def rate_of(received, noise=1.0):
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(-1) - signal + noise)).sum(-1)


def surface(objective=None):
    def sum_rate(site, x):
        channel = site["direct"] + (site["out"] * x["phase"][:, None]) @ site["into"]
        return (objective or rate_of)((channel @ x["w"]).abs() ** 2)

    shapes = {"direct": (2, 3), "into": ("elements", 3), "out": (2, "elements")}
    return calo.Problem(
        "surface",
        [calo.Parameter(k, calo.ComplexNormal(), shape=shape) for k, shape in shapes.items()],
        [calo.Beam("w", (3, 2), power=2), calo.Phase("phase", "elements")],
        sum_rate,
        sizes={"elements": 2},
    )


def seen_sites(problem, vary=None, **options):
    """The sites that a study draws at each point."""
    seen = []

    def spy(site):
        seen.append({name: values.clone() for name, values in site.items()})
        found = calo.solve_arrays(site, problem=problem, solver="search", steps=0, restarts=1)
        return {v.name: found[v.name] for v in problem.variables if not v.adapts}

    calo.study(problem, vary, [spy], **options)
    return seen


def values(study, scheme, **point):
    rows = study.sites[study.sites["scheme"] == scheme]
    for name, value in point.items():
        rows = rows[rows[name] == value]
    return rows.iloc[:, -3].to_numpy()
