"""The `conf` folder: inside the package once installed, beside it in a checkout."""

from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def read_conf(name: str) -> dict[str, Any]:
    """One config file as plain values, without Hydra."""
    return yaml.safe_load((CONF / f"{name}.yaml").read_text(encoding="utf-8"))
