"""Checkpoints: a folder with tensors in safetensors and a card in JSON. Loading one never runs code from it."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from seisml.errors import InputError, first_line
from seisml.io.files import atomic, read_bytes, write_text
from seisml.resources import shipped

FORMAT_VERSION = 2
_CARD, _WEIGHTS = "card.json", "weights.safetensors"


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    tensors: dict[str, Tensor]
    card: dict[str, Any]

    def damaged(self, cause: object) -> InputError:
        return _damaged(self.folder, cause)


def save_checkpoint(folder: Path, kind: str, tensors: dict[str, Tensor], card: dict[str, Any]) -> None:
    content = save({name: values.detach().cpu().contiguous() for name, values in tensors.items()})
    with atomic(folder / _WEIGHTS) as scratch:
        scratch.write_bytes(content)
    whole = {"format_version": FORMAT_VERSION, "kind": kind, **card, "sha256": hashlib.sha256(content).hexdigest()}
    write_text(folder / _CARD, json.dumps(whole, indent=2, ensure_ascii=False) + "\n")


def load_checkpoint(path: str | Path, kind: str, device: torch.device) -> Checkpoint:
    """``path`` is the checkpoint's folder, or either file in it."""
    folder = _folder(path)
    if not folder.exists():
        raise InputError(f"{folder}: no such checkpoint")
    if not (folder / _CARD).is_file():
        raise InputError(f"{folder}: not a checkpoint; give the folder that training wrote, which holds {_CARD}")
    content = read_bytes(folder / _WEIGHTS)
    try:
        card = json.loads(read_bytes(folder / _CARD))
        version, found_kind, digest = int(card["format_version"]), card["kind"], card["sha256"]
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(folder, f"{_CARD} cannot be read ({first_line(error)})") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder}: written in format {version} by a newer seisml; upgrade to use it")
    if found_kind != kind:
        raise InputError(f"{folder}: this is a {found_kind} checkpoint, and a {kind} one is needed")
    if hashlib.sha256(content).hexdigest() != digest:
        raise _damaged(folder, f"{_WEIGHTS} does not match the checksum in its card")
    try:
        tensors = load(content)
    except SafetensorError as error:
        raise _damaged(folder, first_line(error)) from error
    return Checkpoint(folder, {name: values.to(device) for name, values in tensors.items()}, card)


def checkpoint_digest(path: str | Path) -> str:
    return hashlib.sha256(read_bytes(_folder(path) / _WEIGHTS)).hexdigest()[:20]


def _folder(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path.parent if path.name in (_CARD, _WEIGHTS) else path


def shipped_checkpoint(name: str) -> Path:
    return shipped("checkpoints") / name


def _damaged(folder: Path, cause: object) -> InputError:
    return InputError(f"{folder}: the checkpoint is damaged: {cause}")
