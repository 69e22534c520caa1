"""Writing a file so that it is either whole or untouched."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from gge.errors import InputError

PARTIAL_SUFFIX = ".partial"


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a hidden name beside `path` to write to, which takes its place once it is on disk."""
    path = path.resolve()  # write through a link, not over it
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def output_file(path: Path) -> Iterator[Path]:
    """`atomic`, in a folder that is made if need be, with a plain message if the system refuses."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as partial:
            yield partial
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from None
