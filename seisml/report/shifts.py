"""How far a relocation moved the events."""

import pandas as pd

from seisml.report.drawing import BLUE, FAINT, new_axes, styled
from seisml.report.page import Chapter


def shifts_chapter(shifts: pd.DataFrame) -> Chapter:
    chapter = Chapter("How far the events moved", "A cloud off the centre is a difference between the two models.")
    if shifts.empty:
        return Chapter(chapter.title, "No event was located.")
    with styled():
        figure, axes = new_axes(5.5, 5)
        axes.axhline(0, color=FAINT, linewidth=0.6)
        axes.axvline(0, color=FAINT, linewidth=0.6)
        axes.scatter(shifts["east_km"], shifts["north_km"], 10, BLUE, alpha=0.6, linewidths=0, zorder=3)
        axes.set(xlabel="East, km", ylabel="North, km")
        axes.set_aspect("equal", "datalim")
        chapter.add("Each new epicentre, seen from the given one", figure)
    return chapter
