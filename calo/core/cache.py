"""The user's folder for what calo can make again: built programs, and drawn channels."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def cache_folder() -> Path | None:
    """The folder; or None if another user could write there, since its files are run."""
    with suppress(OSError, RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(home or Path.home() / ".cache").resolve() / "calo"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        folder = folder.resolve()
        if os.name == "nt" or all(
            _is_private(one, one == folder) for one in (folder, *folder.parents)
        ):
            return folder
    return None


def _is_private(folder: Path, is_cache: bool) -> bool:
    """Whether nobody else can replace our files there, as is so above the cache in /tmp."""
    facts = folder.stat()
    shared = facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if is_cache:
        return facts.st_uid == os.getuid() and not shared
    return facts.st_uid in (0, os.getuid()) and (not shared or bool(facts.st_mode & stat.S_ISVTX))
