"""The command line's compilation cache. It holds machine code, so it must be private to the user."""

import contextlib
import os
import re
import stat
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from gge.machine import processor

_MOST_BYTES = 2**30


def cache_folder() -> Path | None:
    """A folder that only this user can write to, made if need be; None if there can be none."""
    if os.environ.get("GGE_NO_CACHE", "0") not in ("", "0"):
        return None
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gge"
        root = Path(os.environ.get("GGE_CACHE_DIR") or home).expanduser()
        for folder in (root, root / processor()):  # on a cluster, one home serves different processors
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            about = folder.stat()
            if sys.platform != "win32" and (about.st_uid != os.getuid() or about.st_mode & stat.S_IWOTH):
                return None
    except (OSError, RuntimeError):
        return None
    return folder


def _trim(folder: Path) -> None:
    """Drop the oldest entries once the cache is large."""
    entries = sorted(((path.stat(), path) for path in folder.iterdir()), key=lambda e: -e[0].st_mtime)
    size = 0
    for about, path in entries:
        if (size := size + about.st_size) > _MOST_BYTES:
            path.unlink()


def enable_cache() -> None:
    import jax

    if jax.config.values["jax_compilation_cache_dir"] or (folder := cache_folder()) is None:  # the user's own wins
        return
    with contextlib.suppress(OSError):
        _trim(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _heal_on_complaint(folder)


def _heal_on_complaint(folder: Path) -> None:
    """JAX compiles afresh when an entry is damaged, but never replaces it. Remove its kind, so that they refill."""
    show = warnings.showwarning

    def handle(message: Warning | str, *details: Any, **more: Any) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, *details, **more)
        elif name := re.search(r"reading persistent compilation cache entry for '(\w+)'", str(message)):
            with contextlib.suppress(OSError):
                for path in folder.glob(f"{name[1]}-*"):
                    if path.stat().st_mtime < began:
                        path.unlink()

    began = time.time()
    warnings.showwarning = handle
