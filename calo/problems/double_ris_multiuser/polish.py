"""Newton's method on the four shared decisions, with the users' times in closed form."""

import itertools

import torch
from torch import Tensor

from calo import Batch
from calo.paper.rate import to_watts
from calo.problems.double_ris_multiuser.physics import link_of, relay, with_best_times

_STIFFNESS = 0.3  # Of an augmented Lagrangian for the least gains. More stalls on curved bounds.
_SPARE = 1e-5
_NUDGE = 1e-5
_LENGTHS = torch.tensor([1, 0.3, 0.05, 0], dtype=torch.float64)
_UNITS = torch.eye(4, dtype=torch.float64)
_PAIRS = torch.tensor(list(itertools.combinations(range(4), 2))).T
_STENCIL = _NUDGE * torch.cat([0 * _UNITS[:1], _UNITS, -_UNITS, _UNITS[_PAIRS].sum(0)])


def polish(site: Batch, allocation: Batch, steps: int = 22) -> Batch:
    """The local optimum with the elements relaxed, and then at the whole numbers on both sides."""
    shared = _Shared(site)
    point, prices = (
        shared.point(allocation),
        torch.zeros(2, len(shared.free_m), dtype=torch.float64),
    )
    for _ in range(steps):
        point, prices = shared.step(point, prices, 4)
    n1, spare = shared.decisions(point)[5], (site["elements"] - 2).clamp(min=1)
    best, least = point, torch.full_like(n1, torch.inf)
    for whole in (n1.floor(), n1.ceil()):
        tried, price = torch.cat([point[:3], _angle((whole[None] - 1) / spare)]), prices
        for _ in range(steps // 2 + 1):
            tried, price = shared.step(tried, price, 3)
            found = shared.at(tried)
            loss = (found[0] + 1e6 * (-found[1:].amin(0)).clamp(min=0)).nan_to_num(1e300)
            best, least = torch.where(loss < least, tried, best), torch.minimum(loss, least)
    values = torch.stack(shared.decisions(best), -1).split([3, 2, 2], -1)
    shares = {"placement": values[0], "power": values[1], "elements": values[2].round()}
    return with_best_times(site, shares)


def newton(site: Batch, steps: int = 22) -> Batch:
    """The polish from one fixed start, with no network."""
    free_m, half = site["distance_m"] - site["min_spacing_m"], torch.full((1, 2), 0.5)
    start = {
        "placement": free_m[:, None] * torch.tensor([0.26, 0.705, 0.035]),
        "power": to_watts(site["ris_power_dbm"])[:, None] * half,
        "elements": site["elements"][:, None] * half,
    }
    return polish(site, start, steps)


def _angle(share: Tensor) -> Tensor:
    return share.nan_to_num(0.5).clamp(0, 1).sqrt().asin()


class _Shared:
    """A point's angles give x3's share of the free length, x1's of the rest, P1's and N1's."""

    def __init__(self, site: Batch) -> None:
        self.site, self.link, self.power_w = site, link_of(site), to_watts(site["ris_power_dbm"])
        self.free_m = site["distance_m"] - site["min_spacing_m"]
        self.along_m = site["user_x_m"].T.contiguous()
        self.across_sq = site["user_y_m"].T.square().contiguous() + self.link.height_sq
        self.least = 2 * site["min_gain"].clamp(min=1e-100).log()

    def point(self, allocation: Batch) -> Tensor:
        x1, _, x3 = allocation["placement"].unbind(-1)
        n1 = (allocation["elements"][:, 0] - 1) / (self.site["elements"] - 2)
        shares = (
            x3 / self.free_m,
            x1 / (self.free_m - x3),
            allocation["power"][:, 0] / self.power_w,
            n1,
        )
        # At a bound itself an angle has no gradient.
        return _angle(torch.stack(shares).clamp(1e-5, 1 - 1e-5))

    def decisions(self, point: Tensor) -> list[Tensor]:
        near, far = point.sin().square(), point.cos().square()
        rest_m, n1 = far[0] * self.free_m, 1 + near[3] * (self.site["elements"] - 2)
        placement = (
            near[1] * rest_m,
            far[1] * rest_m + self.site["min_spacing_m"],
            near[0] * self.free_m,
        )
        return [
            *placement,
            near[2] * self.power_w,
            far[2] * self.power_w,
            n1,
            self.site["elements"] - n1,
        ]

    def at(self, point: Tensor) -> Tensor:
        """The loss and both gains' margins, for points of shape (4, ..., sites)."""
        x1, x2, x3, *rest = self.decisions(point)
        shared = relay(self.link, x1, x2, *rest)
        range_sq = (x3.unsqueeze(-2) + self.along_m).square_().add_(self.across_sq)
        noise = range_sq.log_().mul_(self.link.power).exp_().mul_(shared.slope.unsqueeze(-2))
        needs = noise.add_(shared.floor.unsqueeze(-2)).reciprocal_().log1p_().reciprocal_().sum(-2)
        gains = (gain_sq.log() - self.least for gain_sq in shared[2:])
        return torch.stack([needs.log(), *gains])

    def step(self, point: Tensor, prices: Tensor, free: int) -> tuple[Tensor, Tensor]:
        """A Newton step in the first `free` angles, with derivatives by central differences."""

        def pressed(found: Tensor) -> Tensor:
            return (prices[:, None] - _STIFFNESS * (found[1:] - _SPARE)).clamp(min=0)

        found = self.at(point[:, None] + _STENCIL.T[..., None])
        middle, up, down, both = found.split([1, 4, 4, 6], 1)
        slopes, pull = (up - down) / (2 * _NUDGE), pressed(middle)
        bends = torch.diag_embed((up + down - 2 * middle).mT)
        mixed = (both - up[:, _PAIRS[0]] - up[:, _PAIRS[1]] + middle).mT
        bends[..., _PAIRS[0], _PAIRS[1]] = bends[..., _PAIRS[1], _PAIRS[0]] = mixed
        gradient, walls = (slopes[0] - (pull * slopes[1:]).sum(0)).T, (slopes[1:] * (pull > 0)).mT
        hessian = (bends[0] - (pull.mT[..., None] * bends[1:]).sum(0)) / _NUDGE**2
        hessian = hessian + _STIFFNESS * (walls[..., None] * walls[..., None, :]).sum(0)
        sizes, ways = torch.linalg.eigh(hessian[:, :free, :free].nan_to_num(0, 0, 0))
        move = torch.zeros_like(point)
        along = (ways.mT @ gradient[:, :free, None]) / (sizes.abs() + 1e-4)[..., None]
        move[:free] = -(ways @ along)[..., 0].T.nan_to_num(0, 0, 0)
        move = move * (0.3 / move.abs().amax(0)).clamp(max=1)

        tried = point[:, None] + _LENGTHS[:, None] * move[:, None]
        found = self.at(tried)
        pull = pressed(found)
        best = (found[0] + pull.square().sum(0) / (2 * _STIFFNESS)).nan_to_num(1e300).argmin(0)
        sites = torch.arange(len(best))
        return tried[:, best, sites], pull[:, best, sites].nan_to_num(0, 0, 0)
