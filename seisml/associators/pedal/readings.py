"""Between the likelihood's arrivals and the search's readings."""

from jaxtyping import Int
from torch import Tensor

from seisml.associators.likelihood.evidence import Evidence
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import BELL_AREA, FITNESS, SEARCH
from seisml.associators.pedal.cells import Cells
from seisml.associators.pedal.fitness import Readings, pack_traits
from seisml.batching import where
from seisml.earth.predictions import Predictor
from seisml.source.observations import Associations, Hypocentres


def seed_associations(
    likelihood: Likelihood, start: Hypocentres, event: Int[Tensor, " seed"], read: Readings, fitness: Tensor
) -> Associations:
    """A peak's supporting readings as associations: the best one for each station and curve, and for each arrival."""
    phase = read.curve
    if not likelihood.grid.has_sides:  # the one curve is that of whichever phase comes first
        first = where(likelihood.predictor.is_first)
        predicted = likelihood.predictor(
            start.place[event, None], start.depth_km[event, None], read.station[:, None], first
        )
        phase = first[(predicted.detection_probability > 0).int().argmax(1)]
    return likelihood.assign(Associations(event, read.arrival, phase), fitness.double(), len(start), compete=False)


def read_arrivals(evidence: Evidence, predictor: Predictor, cells: Cells, by_noise: bool = False) -> Readings:
    """Each arrival against each curve that its label allows, in time order.

    With ``by_noise``, one that would fit any time by chance weighs less, and a likely coda trigger is left out.
    """
    n_curves = cells.static_s.shape[1]
    trust = (evidence.label_likelihood / evidence.label_likelihood.amax(1, keepdim=True))[:, :n_curves]
    allowed, trust = trust > (SEARCH.least_label_trust if n_curves > 1 else 0), trust.sqrt()
    if by_noise:
        coincidence = BELL_AREA * cells.typical_sigma_s * evidence.noise_per_s
        # Events that repeat like a drumbeat make every arrival expected, and the search must still have some.
        coincidence = coincidence / (coincidence.quantile(SEARCH.rarest_share) / SEARCH.telling_coincidence).clamp(
            min=1
        )
        trust = trust * (-coincidence.log() / SEARCH.full_trust_surprise).clamp(SEARCH.least_trust, 1)[:, None]
        allowed &= ((coincidence < SEARCH.coda_coincidence) | (evidence.coda_probability < SEARCH.coda_probability))[
            :, None
        ]
    arrival, curve = allowed.nonzero().unbind(1)
    observed = evidence.observed[arrival]
    frame, variance = predictor.network.frame[observed.station], FITNESS.tolerance_variances * observed.variance
    traits = pack_traits(frame, observed.azimuth_deg, observed.slowness_s_deg, variance, trust[arrival, curve])
    time_s = observed.time_s - cells.static_s[observed.station, curve]
    return Readings(arrival, observed.station, curve, time_s, traits)[time_s.argsort(stable=True)]
