"""A disk cache for what is slow to compute or to fetch. Losing it costs time and nothing else."""

import hashlib
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from platformdirs import user_cache_path

from seisml.checksums import is_intact, seal
from seisml.errors import InputError, log

_USUAL_LIMIT_GB = 20.0
# SEISML_CACHE may name a folder that holds other things too, so only these names are ever removed.
_DIGEST = "*-" + "[0-9a-f]" * 20
_TABLES = tuple(f"{_DIGEST}.{ending}" for ending in ("npy", "float16", "safetensors"))
_DOWNLOADS = (f"stations/{_DIGEST}.xml", f"waveforms/{_DIGEST}.sds/*/*/*/*.D/*.D.*")
_DOWNLOAD_IN_USE_S = 86400.0  # a command that is still running may need a download that it asked for so long ago


def cache_folder() -> Path:
    return Path(os.environ.get("SEISML_CACHE") or user_cache_path("seisml"))


def cache_path(name: str, inputs: tuple[object, ...], ending: str) -> Path:
    """``inputs`` must hold all that the content depends on, a version of the method included."""
    digest = hashlib.sha256()
    for value in inputs:
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return cache_folder() / f"{name}-{digest.hexdigest()[:20]}.{ending}"


def cached(name: str, inputs: tuple[object, ...], compute: Callable[[], np.ndarray]) -> np.ndarray:
    path = cache_path(name, inputs, "npy")
    if is_usable(path):
        with suppress(FileNotFoundError):  # another process has just trimmed the cache
            return np.load(path)
    log.info("Computing %s (kept for next time)", name.replace("-", " "))
    values = np.ascontiguousarray(compute())
    _keep(path, lambda scratch: np.save(scratch, values))
    trim_cache()
    return values


def mapped(path: Path, size: int, compute: Callable[[], np.ndarray]) -> torch.Tensor:
    """So many float16 values, of which only the pages that are read take memory. No file stays open."""
    if not is_usable(path):
        values = compute().ravel()
        if not _keep(path, values.tofile):
            return torch.from_numpy(values)
    return torch.from_file(str(path), shared=False, size=size, dtype=torch.float16)


def is_usable(path: Path) -> bool:
    """Whether a sealed file of the cache is there and intact."""
    if is_intact(path):
        mark_used(path)
        return True
    if os.access(path, os.F_OK):
        log.warning("%s is damaged, and is not used", path)
    return False


def mark_used(path: Path) -> None:
    """Many file systems do not keep the time of access by themselves."""
    with suppress(OSError):  # a shared cache may be read-only
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def trim_cache() -> None:
    """Remove the least recently used files until the rest fit SEISML_CACHE_GB."""
    folder, files = cache_folder(), []
    for pattern in (*_TABLES, *_DOWNLOADS):
        for path in folder.glob(pattern):
            with suppress(OSError):
                status = path.stat()
                files.append((max(status.st_atime, status.st_mtime), status.st_size, pattern in _DOWNLOADS, path))
    excess_bytes = sum(n_bytes for _, n_bytes, *_ in files) - _limit_bytes()
    for used_s, n_bytes, is_download, path in sorted(files):
        if excess_bytes > 0 and not (is_download and time.time() - used_s < _DOWNLOAD_IN_USE_S):
            with suppress(OSError):
                path.unlink()
                excess_bytes -= n_bytes


def _limit_bytes() -> float:
    given = os.environ.get("SEISML_CACHE_GB") or _USUAL_LIMIT_GB
    with suppress(ValueError):
        if float(given) >= 0:
            return 1e9 * float(given)
    raise InputError(f"SEISML_CACHE_GB={given} must be a number of gigabytes, such as 50")


def _keep(path: Path, write: Callable[[Path], None]) -> bool:
    scratch = path.with_name(f".{os.getpid()}-{threading.get_ident()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(scratch)
        seal(scratch)
        scratch.replace(path)
    except OSError as error:
        log.warning("Could not cache %s (%s); set SEISML_CACHE to another folder", path, error)
        with suppress(OSError):
            scratch.unlink()
        return False
    return True
