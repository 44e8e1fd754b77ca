"""The method of the CALO paper (Arabiyat and Abdel-Rahman), to be read beside it.

Read the files in this order. docs/paper.md maps the paper's equations, tables and figures to them.

    rate.py      the link's differentiable rate (section III)
    parts.py     the grouped softmax, the straight-through rounding and the hinge regret (IV)
    network.py   the perceptron (figure 3)
    module.py    the LightningModule that joins those (figure 2)
    sites.py     the parameters of a site (table I)
    data.py      the LightningDataModule, which labels sites by BCD (section V)
    bcd/         block coordinate descent, the reference
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from calo.paper.parts import grouped_softmax, hinge_regret, round_ste

if TYPE_CHECKING:
    from calo.paper.data import LinkDataModule
    from calo.paper.module import CaloModule

__all__ = ["CaloModule", "LinkDataModule", "grouped_softmax", "hinge_regret", "round_ste"]
# These load on first use, since every `Budget` needs the parts, and Lightning takes seconds.
_HOMES = {"CaloModule": "module", "LinkDataModule": "data"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'calo.paper' has no attribute {name!r}")
    return getattr(import_module(f"calo.paper.{_HOMES[name]}"), name)
