"""Compilation of the loops that NumPy cannot express, or only in many small calls."""

import functools
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use: one thread, no GIL, cached on disk where possible."""
    function.__qualname__ += f"_{_sources_digest()}"  # which names its files in the cache
    compile_cached = numba.njit(nogil=True, cache=True, error_model="numpy")
    try:
        return compile_cached(function)
    except RuntimeError:  # neither the package folder nor the user's cache folder is writable
        folder = _private_folder()
    if folder is None:
        return numba.njit(nogil=True, error_model="numpy")(function)
    configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return compile_cached(function)
    finally:
        numba.config.CACHE_DIR = configured


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let kernels call `function`. With no way in from Python, it compiles sooner."""
    return register_jitable(error_model="numpy")(function)


@functools.cache
def _sources_digest() -> str:
    """numba watches only a kernel's own file, yet compiles in what it uses of others."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(text for text in sources if b"._jit" in text)).hexdigest()[:8]


def _private_folder() -> Path | None:
    """Return a temporary folder that only this user can write, since a cache holds code."""
    try:
        folder = Path(tempfile.gettempdir()) / f"subtle-numba-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except (OSError, AttributeError):  # Windows has no getuid
        return None
    mine = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return folder if mine and not status.st_mode & 0o077 and os.access(folder, os.W_OK) else None
