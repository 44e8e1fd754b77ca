"""The paper's three parts against its equations, with their gradients."""

import numpy as np
import pytest
import torch

import calo
from calo.paper import grouped_softmax, hinge_regret, round_ste

LOGITS = np.random.default_rng(0).normal(0, 3, (5, 7))


def by_equation_24(logits):
    return np.concatenate(
        [np.exp(z) / np.exp(z).sum(-1, keepdims=True) for z in np.split(logits, [3, 5], -1)], -1
    )


def test_the_grouped_softmax_is_equation_24_with_no_gradient_between_groups():
    shares = grouped_softmax(torch.tensor(LOGITS), [3, 2, 2])
    np.testing.assert_allclose(shares, by_equation_24(LOGITS), rtol=1e-14)
    jacobian = torch.autograd.functional.jacobian(
        lambda logits: grouped_softmax(logits, [3, 2, 2]), torch.tensor(LOGITS[0])
    )
    s, group = by_equation_24(LOGITS[0]), np.repeat([0, 1, 2], [3, 2, 2])
    expected = (np.diag(s) - np.outer(s, s)) * (group[:, None] == group)
    np.testing.assert_allclose(jacobian, expected, atol=1e-15)


def test_shares_stay_positive_and_add_up_to_one_for_any_logits():
    shares = grouped_softmax(torch.tensor([1e4, -1e4, 0, -800, 800], dtype=torch.float64), [3, 2])
    assert (shares > 0).all() and [shares[:3].sum(), shares[3:].sum()] == [1, 1]


def test_rounding_is_exact_forwards_and_the_identity_backwards():
    value = torch.tensor([0.2, 2.7, 360.51, 1e6 + 0.4], dtype=torch.float64, requires_grad=True)
    whole = round_ste(value)
    (whole**2).sum().backward()
    assert whole.tolist() == [0, 3, 361, 1e6]
    assert value.grad.tolist() == [0, 6, 722, 2e6]  # ∂L/∂N at the rounded values.


def test_the_hinge_is_equation_25_and_its_gradient_equation_26():
    weight = torch.ones(3, dtype=torch.float64, requires_grad=True)
    predicted = weight * torch.tensor([24.0, 25, 26])
    regret = hinge_regret(torch.full((3,), 25.0), predicted)
    regret.sum().backward()
    assert regret.tolist() == [1, 0, 0] and weight.grad.tolist() == [-24, 0, 0]


@pytest.mark.parametrize("spacing_m", [0, 5])
def test_the_module_and_the_budgets_allocate_alike_with_equal_gradients(link, spacing_m):
    site = link.sample(5, "paper") | {"min_spacing_m": torch.full((5,), spacing_m).double()}
    logits, module = torch.tensor(LOGITS, requires_grad=True), calo.paper.CaloModule(1, 1)
    module.network.forward = lambda features: logits
    ours, theirs = module(site), link.decode(site, logits)
    for name in theirs:
        torch.testing.assert_close(ours[name], theirs[name])
    gradients = (torch.autograd.grad(link.objective(site, x).sum(), logits) for x in (ours, theirs))
    torch.testing.assert_close(*gradients)
    assert link.feasible(site, {name: value.detach() for name, value in ours.items()}).all()
