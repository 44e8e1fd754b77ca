"""Paths as users type them."""

import os
from pathlib import Path

PathLike = str | os.PathLike


def as_path(path: PathLike) -> Path:
    """With a leading ~ expanded, which shells leave alone after `=` and Python always does."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises for "~draft.csv")
