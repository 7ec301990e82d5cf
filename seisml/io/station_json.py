"""The stations.json of PhaseNet and GaMMA: an object with an entry for each sensor, named like ``CI.CCC..HH``."""

import json
from pathlib import Path

import pandas as pd

from seisml.errors import InputError
from seisml.io.files import read_text
from seisml.tables.columns import RawTable


def read_station_json(path: Path) -> RawTable:
    try:
        entries = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON: {error.msg}") from error
    if not isinstance(entries, dict) or not all(isinstance(entry, dict) for entry in entries.values()):
        raise InputError(f'{path}: stations in JSON look like {{"CI.CCC..HH": {{"latitude": 35.5, ...}}, ...}}')
    cells = pd.DataFrame([{"station": name, **entry} for name, entry in entries.items()], range(1, len(entries) + 1))
    return RawTable(cells, str(path), "entry")
