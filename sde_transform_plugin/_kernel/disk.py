"""A cache of compiled machine code in the user's cache folder, shared between processes.

Each file is named by a hash of everything that its code was compiled from, so a file is never
stale. Files are written atomically, and each starts with a checksum of its name and contents. If
the cache cannot be read or written, the code is simply compiled again.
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
"""The environment variable that names the cache folder, or turns the cache off."""
MOST_BYTES = 2**26
"""The size limit of the cache, in bytes."""
_CACHE_FILE_NAME = re.compile(r"[0-9a-f]{64}\.kernel")
"""Matches the start of the name of a cache file or its temporary file. Other files in the folder
are never removed."""
_DIGEST_BYTES = hashlib.sha256().digest_size
_FILE_OVERHEAD = 4096
"""The bytes added to each file's size, to allow for the file system's block size."""


def folder() -> Path | None:
    """Return the cache folder, or None if the cache is turned off."""
    setting = os.environ.get(SETTING)
    if setting is None:
        return platformdirs.user_cache_path("sde-transform-plugin", appauthor=False)
    return None if setting.lower() in ("", "0", "off") else Path(setting).expanduser()


def kept(recipe: str, build: Callable[[], bytes]) -> bytes:
    """Return the code cached for the ``recipe``, or else call ``build`` and cache its result.

    The ``recipe`` must contain everything on which the result of ``build`` depends.
    """
    name = hashlib.sha256(recipe.encode()).hexdigest() + ".kernel"
    path = None
    # RuntimeError is raised if the user has no home folder.
    with contextlib.suppress(OSError, RuntimeError):
        if (directory := folder()) is not None:
            path = directory / name
            if (code := _read(path)) is not None:
                return code
    code = build()
    if path is not None:
        with contextlib.suppress(OSError):
            _write(path, code)
            _trim(path.parent)
    return code


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    """Return the code in a cache file, and mark the file as recently used.

    Return None if the checksum is wrong. Since the code will be executed, also return None if the
    file belongs neither to this user nor to root.
    """
    with path.open("rb") as file:
        if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid not in (0, os.getuid()):
            return None
        digest, code = file.read(_DIGEST_BYTES), file.read()
    with contextlib.suppress(OSError):
        os.utime(path)
    return code if digest == _digest(path, code) else None


def _write(path: Path, code: bytes) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    # The tempfile module is avoided because it retries almost endlessly in a Windows folder that
    # denies writing.
    temporary = path.with_name(f"{path.name}.{secrets.token_hex(8)}")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_digest(path, code) + code)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _trim(directory: Path) -> None:
    """Remove the least recently used files until the cache is within its size limit."""
    files = []
    for entry in (entry for entry in os.scandir(directory) if _CACHE_FILE_NAME.match(entry.name)):
        with contextlib.suppress(OSError):  # Another process may have removed the file.
            files.append((entry.stat().st_mtime, entry.stat().st_size + _FILE_OVERHEAD, entry.path))
    total = sum(size for _, size, _ in files)
    for _, size, path in sorted(files):
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
            total -= size
