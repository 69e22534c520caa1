"""A sweep's folder: a manifest, and Parquet chunks that are each whole or absent.

Names that start with "_" or "." are passed over by Parquet readers, so the folder opens as one table.
"""

import contextlib
import json
import math
import operator
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from gge import __version__
from gge.errors import InputError, listing, warn
from gge.io.files import PARTIAL_SUFFIX, atomic
from gge.sweeps.job import Tally

FORMAT_VERSION = 1
MANIFEST, _LOCK = "_manifest.json", "_lock"


def encode(table: pa.Table, tally: Tally, sink: Any) -> None:
    """Doubles barely compress, and trying would cost more than solving, so only the labels are coded."""
    words = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
    options = {"compression": "none", "write_statistics": ["draw"], "store_schema": False}
    with pq.ParquetWriter(sink, table.schema, use_dictionary=words, write_batch_size=2**16, **options) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"gge": json.dumps(tally._asdict())})


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        newer = manifest["format_version"] > FORMAT_VERSION
        sound = newer or (isinstance(manifest["sweep"], dict) and operator.index(manifest["chunk_draws"]) > 0)
    except (OSError, ValueError, KeyError, TypeError):
        sound = False
    if not sound:
        raise InputError(f"{folder} has no readable {MANIFEST}, so it is not a sweep's folder. Name another.")
    if newer:
        raise InputError(f"{folder} has format {manifest['format_version']}, newer than this gge reads. Upgrade gge.")
    return manifest


def _versions() -> dict[str, str]:
    return {"gge": __version__} | {
        name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "pyarrow")
    }


def _same(a: Any, b: Any, tolerance: float) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key], tolerance) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(_same(x, y, tolerance) for x, y in zip(a, b, strict=True))
    return math.isclose(a, b, rel_tol=tolerance) if isinstance(a, float) and isinstance(b, float) else a == b


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, chunk: int) -> Path:
        return self.folder / f"part-{chunk:07d}.parquet"

    def _stored_manifest(self, sweep: dict[str, Any]) -> dict[str, Any] | None:
        """The manifest of this same sweep, None if the folder is new, and an error for anything else."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file. A sweep is written to a folder; name one.")
        names = [path.name for path in self.folder.iterdir()] if self.folder.exists() else []
        if MANIFEST not in names:
            if others := [name for name in names if name != _LOCK and not name.startswith(".")]:
                raise InputError(f"{self.folder} holds other files ({listing(others, 3)}). Name a new or empty folder.")
            return None
        manifest = read_manifest(self.folder)
        # Calibrating again on another machine may move the parameters' last digits.
        if changed := [k for k in sweep if not _same(sweep[k], manifest["sweep"].get(k), 1e-11 * (k == "parameters"))]:
            raise InputError(
                f"{self.folder} holds a different sweep (it differs in: {listing(changed)}). To resume it, repeat "
                f"its command; else name another folder."
            )
        return manifest

    @contextlib.contextmanager
    def opened(self, sweep: dict[str, Any], chunk_draws: int) -> Iterator[int]:
        """Hold the folder for this sweep. Yields the draws in a chunk, which a resumed sweep keeps."""
        sweep = json.loads(json.dumps(sweep))
        self._stored_manifest(sweep)
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.folder / _LOCK)  # the system releases it if the process is killed
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"Another run is writing to {self.folder}. Wait for it, or name another folder.") from None
        try:
            manifest = self._stored_manifest(sweep)  # again, now that nobody else can write
            for leftover in self.folder.glob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink()
            if manifest is None:
                manifest = {"format_version": FORMAT_VERSION, "sweep": sweep, "chunk_draws": chunk_draws}
                with atomic(self.folder / MANIFEST) as partial:
                    partial.write_text(json.dumps(manifest | {"versions": _versions()}, indent=1))
            elif manifest.get("versions") != _versions():
                warn(f"{self.folder} was begun with other library versions; its manifest records those.")
            yield manifest["chunk_draws"]
        finally:
            lock.release()

    def finished(self, chunk: int, rows: int) -> Tally | None:
        """The tally of a chunk that is on disk and sound. A damaged one is simply computed again."""
        try:
            footer = pq.read_metadata(self.path(chunk))
            return Tally(**json.loads(footer.metadata[b"gge"])) if footer.num_rows == rows else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, chunk: int, table: pa.Table, tally: Tally) -> None:
        with atomic(self.path(chunk)) as partial:
            encode(table, tally, str(partial))

    def write_encoded(self, chunk: int, content: bytes) -> None:
        with atomic(self.path(chunk)) as partial:
            partial.write_bytes(content)
