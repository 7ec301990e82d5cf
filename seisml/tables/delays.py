"""The table of station corrections: by how much a phase comes later at a station than the model predicts."""

import pandas as pd

from seisml.tables.columns import Column, RawTable, typed
from seisml.tables.stations import NETWORK, STATION, split_codes

MOST_DELAY_S = 30.0  # physics: more is a wrong unit, or a clock
DELAY_COLUMNS = (
    NETWORK,
    STATION,
    Column("phase", "text", True, True, synonyms=("phase_type", "wave")),
    Column("delay_s", required=True, filled=True, synonyms=("delay",)),
)


def check_delays(raw: RawTable) -> pd.DataFrame:
    table = split_codes(typed(raw, DELAY_COLUMNS))
    cause = f"is more than {MOST_DELAY_S:g} s either way; delays are in seconds"
    raw.refuse(table["delay_s"].abs() > MOST_DELAY_S, "delay_s", table["delay_s"], cause)
    return table
