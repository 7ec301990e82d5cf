"""A disk cache for arrays that are slow to compute. Losing it costs time and nothing else."""

import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from platformdirs import user_cache_path
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from seisml.errors import log


def cache_folder() -> Path:
    return Path(os.environ.get("SEISML_CACHE") or user_cache_path("seisml"))


def cache_path(name: str, inputs: tuple[object, ...], ending: str) -> Path:
    """``inputs`` must hold all that the content depends on, a version of the method included."""
    digest = hashlib.sha256()
    for value in inputs:
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return cache_folder() / f"{name}-{digest.hexdigest()[:20]}.{ending}"


def cached(name: str, inputs: tuple[object, ...], compute: Callable[[], np.ndarray]) -> np.ndarray:
    path = cache_path(name, inputs, "safetensors")
    with suppress(OSError, SafetensorError, KeyError):
        return load_file(path)["values"]
    log.info("Computing %s (kept for next time)", name.replace("-", " "))
    values = np.ascontiguousarray(compute())
    _keep(path, lambda scratch: save_file({"values": values}, scratch))
    return values


def mapped(path: Path, size: int, compute: Callable[[], np.ndarray]) -> torch.Tensor:
    """So many float16 values, of which only the pages that are read take memory. No file stays open."""
    if not (os.access(path, os.R_OK) and path.stat().st_size == 2 * size):
        values = compute().ravel()
        if not _keep(path, values.tofile):
            return torch.from_numpy(values)
    return torch.from_file(str(path), shared=False, size=size, dtype=torch.float16)


def _keep(path: Path, write: Callable[[Path], None]) -> bool:
    scratch = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(scratch)
        scratch.replace(path)
    except (OSError, SafetensorError) as error:
        log.warning("Could not cache %s (%s); set SEISML_CACHE to another folder", path, error)
        with suppress(OSError):
            scratch.unlink()
        return False
    return True
