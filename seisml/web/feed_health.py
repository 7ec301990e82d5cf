"""Whether a live run is alive, and how late it is."""

import time
from typing import Any

import pandas as pd

from seisml.store.database import Database
from seisml.tables.stations import split_codes, station_ids, with_listed_networks

OF_AN_ARCHIVE: dict[str, Any] = {
    "state": "finished",
    "problem": "",
    "feed": "archive",
    "clock_s": None,
    "counts": {},
    "unsent_alerts": 0,
    "stations": [],
}


def feed_health(database: Database, listed: pd.DataFrame) -> dict[str, Any]:
    """``stalled`` if the loop has stopped ticking, or no station has sent anything for a while."""
    now_s = (database.state("ticks_s") or [None])[0]
    patience_s = 3 * max(database.state("intervals_s", [0])) + 30
    # Arrivals come only now and then, so a station or the whole network may be silent far longer.
    quiet_s, all_quiet_s = (patience_s,) * 2 if database.state("has_waveforms") else (6 * 3600, 3600)
    table = pd.DataFrame(database.records("SELECT * FROM latencies"), columns=["station", "newest_s"])
    heard = with_listed_networks(split_codes(table.assign(network="").astype({"station": str})), listed)
    newest_s = dict(zip(station_ids(heard), heard["newest_s"].tolist(), strict=True))
    # Once a run has ended its clock runs on past the data, which makes no station late.
    is_over, stations = database.state("finished"), []
    latest_s = max(newest_s.values(), default=now_s) if is_over else now_s
    for name in dict.fromkeys(station_ids(listed)):
        age_s = max(latest_s - newest_s[name], 0) if name in newest_s and latest_s else None
        stations.append({"station": name, "age_s": age_s, "is_late": age_s is None or age_s > quiet_s})
    silent_s, problem = time.time() - database.state("beat_s", time.time()), ""
    if silent_s > patience_s:
        problem = f"nothing has been processed for {silent_s:,.0f} s"
    elif now_s and all(now_s - time_s > all_quiet_s for time_s in newest_s.values()):
        problem = "no station is sending data"
    state = "finished" if is_over else "stalled" if problem else "running"
    return {
        "state": state,
        "problem": problem if state == "stalled" else "",
        "feed": database.state("feed", "archive"),
        "clock_s": now_s,
        "counts": database.state("counts", {}),
        "unsent_alerts": len(database.unsent_alerts()),
        "stations": stations,
    }
