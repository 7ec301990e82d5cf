"""Setting up the sizing stage."""

from seisml.earth.attenuation import MB_COLUMNS, check_mb_table
from seisml.io.inputs import raw_table
from seisml.pipeline.metadata import ResolvedWaveforms
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.sites import Site
from seisml.settings import Magnitudes
from seisml.source.size.scales import Scales
from seisml.source.size.sizer import Sizer
from seisml.store.fits import veith_clawson


def build_sizer(
    settings: Magnitudes, space: SearchSpace, waveforms: ResolvedWaveforms | None, sites: list[Site]
) -> Sizer:
    table = (
        veith_clawson()
        if settings.mb_table is None
        else check_mb_table(raw_table(settings.mb_table, "mb_table", MB_COLUMNS))
    )
    codes = {site.name: site.recorded_as[0] for site in sites}
    instruments = waveforms.instruments if waveforms else {}
    return Sizer(space.predictor, Scales(tuple(settings.ml_terms), table), waveforms, codes, instruments)
