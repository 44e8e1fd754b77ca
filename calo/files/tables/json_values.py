"""Cells as plain values, for formats that know few types."""

import json
import math
from typing import Any

import numpy as np


def plain(cell: Any) -> Any:
    """The cell as JSON has it."""
    cell = cell.tolist() if isinstance(cell, np.ndarray | np.generic) else cell
    if isinstance(cell, list | tuple):
        return [plain(item) for item in cell]
    if isinstance(cell, dict):
        return {str(key): plain(item) for key, item in cell.items()}
    finite = not isinstance(cell, float) or math.isfinite(cell)
    return cell if finite and isinstance(cell, str | int | float | None) else str(cell)


def flat(cell: Any) -> Any:
    """The cell as a number or as text."""
    cell = plain(cell)
    return json.dumps(cell, ensure_ascii=False) if isinstance(cell, list | dict) else cell
