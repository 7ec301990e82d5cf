"""The associators, by the name that the user gives."""

from seisml.associators.pedal.associator import Pedal
from seisml.associators.pedal.published import PublishedPedal
from seisml.associators.protocol import Associator
from seisml.associators.wceds.associator import Wceds

ASSOCIATORS: dict[str, type[Associator]] = {"pedal": Pedal, "pedal_published": PublishedPedal, "wceds": Wceds}
