"""Progress bars that show on a terminal and in a notebook, and stay out of pipes and logs."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm


def in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


def progress_bar(items: Any = None, **options: Any) -> tqdm:
    """Plain text also in a notebook, where it needs no widgets, and stderr would show in red."""
    if in_notebook():
        options = {"file": sys.stdout, "disable": False, "ncols": 90, "mininterval": 0.5} | options
    return tqdm(items, **{"leave": False, "disable": None} | options)


@dataclass
class Capped:
    """Passes on steps of progress, but no more than are `left`, so that nothing counts twice."""

    on_progress: Callable[[int], object]
    left: int = 0

    def __call__(self, steps: int) -> None:
        steps = min(steps, self.left)
        self.left -= steps
        self.on_progress(steps)
