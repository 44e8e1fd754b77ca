"""JSON documents that say what they are, and in which version."""

import json
from pathlib import Path
from typing import Any

from calo.core.errors import CaloError
from calo.files.atomic import write_json

# To raise a version, add a migration to `read_document`, and keep the old sample in tests/data.
VERSIONS = {"model": 1, "run": 1, "metrics": 1, "sweep": 1}


def write_document(path: Path, kind: str, content: dict[str, Any]) -> None:
    write_json(path, {"format": f"calo-{kind}", "format_version": VERSIONS[kind], **content})


def read_document(path: Path, kind: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise CaloError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise CaloError(f"{path} is damaged: it is not valid JSON ({error}).") from error
    if not isinstance(content, dict) or content.pop("format", None) != f"calo-{kind}":
        raise CaloError(f"{path} is not a calo {kind} file.")
    version = content.pop("format_version", None)
    if type(version) is not int or version < 1:
        raise CaloError(f"{path} is damaged: it has no valid format version.")
    if version > VERSIONS[kind]:
        raise CaloError(
            f"{path} has format version {version}, from a newer calo; this one reads up to "
            f"{VERSIONS[kind]}. Upgrade calo."
        )
    return content


def flatten(document: dict[str, Any]) -> dict[str, Any]:
    """Nested keys joined by points, as a command line spells them."""
    flat: dict[str, Any] = {}
    for key, value in document.items():
        nested = flatten(value) if isinstance(value, dict) else None
        flat |= {key: value} if nested is None else {f"{key}.{k}": v for k, v in nested.items()}
    return flat
