"""The simulated network and events that most tests of the reviews share."""

import kit
from seisml.commands.run import run_to_folder
from seisml.settings import AssociateSettings

STATIONS, TRUTH = kit.local_stations(6), kit.events()


def picks_of(truth):
    picks = kit.arrivals(STATIONS, truth)
    channel = picks["phase"].map({"P": "EHZ", "S": "EHE"})
    return picks.assign(amplitude_nm=1e5 / picks["path_km"] ** 1.5, channel=channel).drop(columns="event_id")


def associate(folder, picks=None, **more):
    """With no report, which takes longer than the rest."""
    picks = picks_of(TRUTH) if picks is None else picks
    settings = AssociateSettings(arrivals=picks, stations=STATIONS, velocity=kit.VELOCITY, out=str(folder), **more)
    return run_to_folder(settings, tables_only=True)
