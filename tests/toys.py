"""Small problems that several tests solve."""

import numpy as np
import torch

import calo


class Square(torch.autograd.Function):
    @staticmethod
    def forward(context, values):
        context.save_for_backward(values)
        return values * values

    @staticmethod
    def backward(context, gradient):
        return 2 * context.saved_tensors[0] * gradient


def filling(weight=(1.0,), channels=3):
    return calo.Problem(
        "filling",
        [calo.Parameter("gain", calo.Uniform(0.1, 10), shape="channels", low=0)],
        [calo.Budget("p", "channels", total=1)],
        lambda site, x: torch.log2(1 + weight[0] * site["gain"] * x["p"]).sum(-1),
        sizes={"channels": channels},
    )


def searched(problem, site, **options):
    return calo.solve_arrays(site, problem=problem, solver="search", **options)


def arrays(site):
    return {name: values.numpy() for name, values in site.items()}


class Doubled(torch.autograd.Function):
    """The identity, with a gradient that is wrong only in a trace."""

    @staticmethod
    def forward(context, values):
        return values.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient if type(gradient) is torch.Tensor else gradient * torch.arange(3)


def in_trace(values):
    return type(values) is not torch.Tensor


def rate(gain, p):
    return torch.log2(1 + gain * p).sum(-1)


DECEIVING = {
    "objective:": {"objective": lambda s, x: rate(s["gain"] + in_trace(x["p"]), x["p"])},
    "gradient of the objective": {"objective": lambda s, x: rate(s["gain"], Doubled.apply(x["p"]))},
    "limits of 'p'": {
        "variables": [calo.Budget("p", 3, lambda s: 0 * s["gain"][:, 0] + 1 + in_trace(s["gain"]))]
    },
    "constraint 'cap'": {
        "constraints": [calo.Constraint("cap", lambda s, x: x["p"] + in_trace(x["p"]), at_most=1)]
    },
}


def solved(variables, objective, site, *constraints, maximize=False, **options):
    """The search's answers to a problem whose parameters are these arrays, with the sites first."""
    problem = declared(variables, objective, site, *constraints, maximize=maximize)
    return calo.solve_arrays(site, problem=problem, solver="search", details=True, **options)


def declared(variables, objective, site, *constraints, maximize=False):
    parameters = [
        calo.Parameter(name, shape=values.shape[1:], complex=np.iscomplexobj(values))
        for name, values in site.items()
    ]
    return calo.Problem(
        "toy", parameters, variables, objective, maximize=maximize, constraints=constraints
    )


def assert_optimal(found, truth, rtol=1e-5, atol=0):
    np.testing.assert_allclose(found["objective"], truth, rtol=rtol, atol=atol)
    assert not any(found["notes"]), found["notes"]


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)
