"""A disk cache for arrays that are slow to compute. Losing it costs time and nothing else."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from seisml.errors import log


def cache_folder() -> Path:
    return Path(os.environ.get("SEISML_CACHE") or user_cache_path("seisml"))


def cached(name: str, inputs: tuple[object, ...], compute: Callable[[], np.ndarray]) -> np.ndarray:
    """``inputs`` must hold all that the result depends on, a version of the method included."""
    digest = hashlib.sha256()
    for value in inputs:
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    path = cache_folder() / f"{name}-{digest.hexdigest()[:20]}.safetensors"
    with suppress(OSError, SafetensorError, KeyError):
        return load_file(path)["values"]
    log.info("Computing %s (kept for next time)", name.replace("-", " "))
    values = np.ascontiguousarray(compute())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(f".{os.getpid()}.part")
        save_file({"values": values}, scratch)
        scratch.replace(path)
    except (OSError, SafetensorError) as error:
        log.warning("Could not cache %s in %s (%s); set SEISML_CACHE to another folder", name, path.parent, error)
    return values
