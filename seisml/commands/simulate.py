"""``simulate``."""

import pandas as pd

from seisml.device import choose_device
from seisml.errors import Notes, counted
from seisml.evaluate.simulate import Simulation
from seisml.io.csv_table import write_table
from seisml.io.inputs import as_path, load_stations, load_velocity
from seisml.pipeline.search_space import SearchSpace
from seisml.settings import SimulateSettings
from seisml.store.run_folder import fresh_folder
from seisml.tables.times import parse_time_s


def run_simulation(settings: SimulateSettings) -> str:
    notes, out, start_s = Notes(), as_path(settings.out, "out"), parse_time_s(settings.start, "start")
    stations, _ = load_stations(settings.stations, notes)
    model = load_velocity(settings.velocity, notes, settings.vp_vs)
    space = SearchSpace.of(stations, model, settings.grid, choose_device(settings, is_large=False))
    truth = Simulation(space.predictor, space.grid, settings).bulletin(start_s)
    tables = {
        "arrivals": truth.arrivals,
        "reference_events": truth.events,
        "reference_associations": truth.associations,
    }
    located = truth.events[truth.events["required"] == 1]
    summary = [
        (
            f"Simulated {counted(len(truth.arrivals), 'arrival')} in {settings.hours:g} h, "
            f"{len(truth.associations):,} of them from listed events"
        ),
        f"{counted(len(located), 'event')} seen by three stations or more"
        + (f", of median magnitude {located['magnitude'].median():.1f}" if len(located) else ""),
    ]
    with fresh_folder(settings) as outcome:
        for name, table in tables.items():
            write_table(outcome.folder / f"{name}.csv", _without_empty_columns(table))
        write_table(outcome.folder / "stations.csv", space.predictor.network.table)
        outcome.summary, outcome.notes = summary, list(notes)
    velocity = "" if settings.velocity is None else f" velocity={settings.velocity}"
    velocity += "" if settings.vp_vs is None else f" vp_vs={settings.vp_vs:g}"
    next_step = (
        f"To see what is found: seisml associate arrivals={out} stations={out / 'stations.csv'}{velocity} "
        f"reference={out} out={out}-found"
    )
    return "\n".join([*summary, *notes.lines(), next_step])


def _without_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, (table.notna() & (table != "")).any()] if len(table) else table
