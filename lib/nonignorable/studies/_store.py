"""A study's results on disk. docs/store-format.md describes the format."""

import importlib.metadata
import io
import json
import os
import platform
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from nonignorable.studies._study import Study, design_of, digest, draws_frame

FORMAT = 1  #: the version of the format that this release writes, and the latest that it reads
#: The ways in which opening an absent, cut or garbled chunk can fail.
_UNREADABLE = (OSError, EOFError, ValueError, KeyError, RuntimeError, zipfile.BadZipFile, zlib.error)
_PACKAGES = ("nonignorable", "numpy", "scipy", "pandas", "numba", "formulaic")


class StoreError(RuntimeError):
    """A study's folder cannot be read or written as asked. What it held is unchanged."""


@dataclass(frozen=True)
class Chunk:
    """Consecutive replicates of one configuration."""

    label: str  #: the configuration's
    draws: pd.DataFrame  #: a row for each replicate, indexed by its number
    cpu_seconds: float
    packages: dict[str, str]  #: the versions that computed it

    @property
    def first(self) -> int:
        """The number of the first replicate."""
        return int(self.draws.index[0])

    @property
    def has_numbers(self) -> bool:
        """Whether any replicate gave any number."""
        return bool(self.draws.notna().to_numpy().any())


def package_versions() -> dict[str, str]:
    """The versions that a result depends on."""
    return {"python": platform.python_version(), **{name: importlib.metadata.version(name) for name in _PACKAGES}}


class Store:
    """The folder ``out / study.name``."""

    def __init__(self, study: Study, out: str | os.PathLike[str]) -> None:
        self.study = study
        self.folder = Path(out) / study.name
        self.design = design_of(study)
        self._manifest = self.folder / "manifest.json"

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the folder for one run. The system frees the lock when the process ends, however it ends."""
        lock = FileLock(self.folder / ".lock", timeout=0)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise StoreError(f"Another run is writing to {self.folder}. Wait for it, or use another folder.") from None
        except OSError as error:
            raise self._cannot_write(error) from error
        try:
            if self._manifest.exists() or any(self.folder.glob("*.npz")):
                self.check()
            for leftover in self.folder.glob("*.part"):  # of a run that was killed while writing
                leftover.unlink()
            yield
        finally:
            lock.release()

    def aim_at(self, replicates: int) -> None:
        """Record the design and the number of replicates, unless the store already aims at as many."""
        if not self._manifest.exists() or self.check() < replicates:
            manifest = {"format": FORMAT, "study": self.study.name, "replicates": replicates, **self.design}
            self._replace(self._manifest, (json.dumps(manifest, indent=1) + "\n").encode())

    def check(self) -> int:
        """Make sure that the folder holds this study, and return the most replicates that a run asked of it."""
        try:
            manifest = json.loads(self._manifest.read_text(encoding="utf-8"))
            version = int(manifest["format"])
            replicates = int(manifest["replicates"])
        except FileNotFoundError:
            if any(self.folder.glob("*.npz")):
                raise StoreError(f"{self.folder} has results but no manifest.json. Use another folder.") from None
            raise StoreError(f"There are no results in {self.folder}. Run the study first.") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StoreError(f"Cannot read {self._manifest} ({error}). Restore it, or use another folder.") from error
        if version > FORMAT:
            raise StoreError(f"{self.folder} has format {version}, and this release reads up to {FORMAT}. Upgrade.")
        changed = [key for key, value in self.design.items() if manifest.get(key) != value]
        if changed:
            raise StoreError(
                f"{self.folder} was made with another design: its {' and '.join(changed)} setting differs. "
                "Use another folder, or delete this one to start again."
            )
        return replicates

    def read(self, label: str, first: int) -> Chunk | None:
        """The chunk that starts at replicate ``first``, or None if it is absent or damaged."""
        path = self._path(label, first)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                values = stored["values"]
                about = json.loads(stored["about"].tobytes())
        except _UNREADABLE:
            return None
        if about["design"] != digest(self.design) or about["configuration"] != label or about["first"] != first:
            raise StoreError(f"{path} belongs to another design or seed. Move it out of the folder.")
        draws = draws_frame(values, about["columns"], first)
        return Chunk(label, draws, about["cpu_seconds"], about["packages"])

    def write(self, chunk: Chunk) -> None:
        """Store a chunk, whole or not at all."""
        about: dict[str, Any] = {
            "design": digest(self.design),
            "configuration": chunk.label,
            "first": chunk.first,
            "columns": list(chunk.draws.columns),
            "cpu_seconds": round(chunk.cpu_seconds, 3),
            "packages": chunk.packages,
        }
        values = np.asfortranarray(chunk.draws.to_numpy(np.float32))  # a column's values are alike, and pack together
        about_as_bytes = np.frombuffer(json.dumps(about).encode(), np.uint8)
        buffer = io.BytesIO()
        np.savez_compressed(buffer, values=values, about=about_as_bytes)
        self._replace(self._path(chunk.label, chunk.first), buffer.getvalue())

    def _path(self, label: str, first: int) -> Path:
        return self.folder / f"{digest(label)}-{first:08d}.npz"

    def _replace(self, path: Path, content: bytes) -> None:
        """Write a file under another name and then rename it, so that no one sees it half written."""
        part = path.with_suffix(".part")
        try:
            with part.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            part.replace(path)
        except OSError as error:
            with suppress(OSError):
                part.unlink()
            raise self._cannot_write(error) from error

    def _cannot_write(self, error: OSError) -> StoreError:
        return StoreError(
            f"Cannot write to {self.folder}: {error.strerror}. What is stored is whole; mend this and run again."
        )
