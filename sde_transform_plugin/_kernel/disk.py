"""Keeping machine code between processes, in the user's cache folder.

A file is named by a hash of all that its code was made from, so none is ever stale. It appears
whole or not at all, and starts with a hash of its name and contents. Any trouble means compiling.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import secrets
from collections.abc import Callable
from pathlib import Path

import platformdirs

SETTING = "SDE_TRANSFORM_CACHE"
MOST_BYTES = 2**26
_OURS = re.compile(r"[0-9a-f]{64}\.kernel")
"""The folder may be shared. No file is removed unless its name starts so."""
_DIGEST = hashlib.sha256().digest_size
_BLOCK = 4096


def folder() -> Path | None:
    """None if the cache is turned off."""
    setting = os.environ.get(SETTING)
    if setting is None:
        return platformdirs.user_cache_path("sde-transform-plugin", appauthor=False)
    return None if setting.lower() in ("", "0", "off") else Path(setting).expanduser()


def kept(recipe: str, build: Callable[[], bytes]) -> bytes:
    """What ``build`` gives, which the ``recipe`` must determine."""
    name, path = hashlib.sha256(recipe.encode()).hexdigest() + ".kernel", None
    with contextlib.suppress(OSError, RuntimeError):  # the second if there is no home folder
        path = (place := folder()) and place / name
        if path is not None and (code := _read(path)) is not None:
            return code
    code = build()
    with contextlib.suppress(OSError):
        if path is not None:
            _write(path, code)
            _trim(path.parent)
    return code


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    """It is about to be run, so another user's file will not do."""
    with path.open("rb") as file:
        if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid not in (0, os.getuid()):
            return None
        digest, code = file.read(_DIGEST), file.read()
    with contextlib.suppress(OSError):
        os.utime(path)
    return code if digest == _digest(path, code) else None


def _write(path: Path, code: bytes) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    # tempfile would retry almost without end in a Windows folder that denies writing.
    draft = path.with_name(f"{path.name}.{secrets.token_hex(8)}")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_digest(path, code) + code)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _trim(place: Path) -> None:
    """Remove the files that were used longest ago."""
    files = []
    for entry in (each for each in os.scandir(place) if _OURS.match(each.name)):
        with contextlib.suppress(OSError):  # another process is trimming too
            files.append((entry.stat().st_mtime, entry.stat().st_size + _BLOCK, entry.path))
    total = sum(size for _, size, _ in files)
    for _, size, path in sorted(files):
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
            total -= size
