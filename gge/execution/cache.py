"""Compiled programs on disk. They are machine code, so the folder must be private to the user."""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from gge.execution.devices import Devices
from gge.execution.fingerprint import digest
from gge.execution.machine import processor
from gge.execution.python_state import OURS

_MOST_BYTES = 2**30
_IMPORTED = time.time()
_folder: Path | None = None
_jax_has_loaded = False


def cache_folder(chosen: str | os.PathLike[str] | None = None) -> Path | None:
    """A folder that only this user can write to, made if need be; None if there can be none."""
    if os.environ.get("GGE_NO_CACHE", "0") not in ("", "0"):
        return None
    try:
        root = Path(chosen or os.environ.get("GGE_CACHE_DIR") or _default_root()).expanduser().absolute()
        for folder in (root, root / processor()):  # on a cluster, one home serves different processors
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            about = folder.stat()
            if sys.platform != "win32" and (about.st_uid != os.getuid() or about.st_mode & stat.S_IWOTH):
                return None
    except (OSError, RuntimeError):
        return None
    return folder


def _default_root() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gge"


def _trim(folder: Path) -> None:
    """Drop the entries that were used longest ago, once the cache is large."""
    entries = sorted(((path.stat(), path) for path in folder.iterdir()), key=lambda e: -e[0].st_mtime)
    size = 0
    for about, path in entries:
        if (size := size + about.st_size) > _MOST_BYTES:
            path.unlink()


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs between runs, as the command line does; by default in the same folder.

    Returns where they are kept. That is None if the folder is not private to the user, or GGE_NO_CACHE is set.
    """
    global _folder
    if (found := cache_folder(folder)) is not None:
        with contextlib.suppress(OSError):
            _trim(found)
    _folder = found
    return found


def disable_cache() -> None:
    global _folder
    _folder = None


def is_on() -> bool:
    return _folder is not None


@functools.cache
def _sources() -> list[Path]:
    return sorted(Path(OURS).rglob("*.py"))


def _is_edited() -> bool:
    """Whether gge's files may no longer be the code that is running."""
    return any(_IMPORTED < path.stat().st_mtime <= time.time() for path in _sources())


@functools.cache
def _own_code() -> str:
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in _sources())).hexdigest()


def _setting(devices: Devices) -> list[object]:
    """All that a compiled program depends on, besides the function and its arguments."""
    flags = {k: repr(v) for k, v in sorted(jax.config.values.items()) if not re.search("cache|log|device", k)}
    hardware = [(d.platform, d.id, d.device_kind, d.client.platform_version) for d in devices]
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    return [_own_code(), versions, processor(), hardware, flags, os.environ.get("XLA_FLAGS")]


def _seal(path: Path, content: bytes) -> bytes:
    """With the name in it, an entry that was copied over another does not pass."""
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one, and a loaded program would crash without."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))


def _load(path: Path, devices: Devices) -> Compiled | None:
    stored = path.read_bytes()
    if stored[:32] != _seal(path, stored[32:]):
        return None
    code, inputs, results = pickle.loads(zlib.decompress(stored[32:]))
    if b"lapack_" in code:
        _start_lapack()
    with contextlib.suppress(OSError):
        path.touch()
    return deserialize_and_load(code, inputs, results, backend=devices[0].client, execution_devices=devices)


def _note_a_load_by_jax(event: str, **_: object) -> None:
    global _jax_has_loaded
    _jax_has_loaded |= event == "/jax/compilation_cache/cache_hits"


jax.monitoring.register_event_listener(_note_a_load_by_jax)


def _store(path: Path, program: Compiled) -> None:
    if _jax_has_loaded:  # a program out of JAX's own cache is serialised without its machine code
        return
    parts = serialize(program)
    if re.search(rb"python_\w*callback", parts[0]) or _is_edited():  # a callback lives in this process only
        return
    content = zlib.compress(pickle.dumps(parts), 1)
    handle, partial = tempfile.mkstemp(dir=path.parent, prefix=".")
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_seal(path, content) + content)
        Path(partial).replace(path)
    finally:
        Path(partial).unlink(missing_ok=True)


def kept(name: str, devices: Devices, build: Callable[[], Compiled]) -> Compiled:
    """The program of this name, loaded or else built and stored. Whatever is wrong with the cache only costs time."""
    if _folder is None:
        return build()
    path = _folder / digest(name, _setting(devices))[:40]
    with contextlib.suppress(Exception):
        if (program := _load(path, devices)) is not None:
            return program
    program = build()
    with contextlib.suppress(Exception):
        _store(path, program)
    return program
