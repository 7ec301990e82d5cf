"""Every number that steers association, with its origin. Those of location are in ``source.parameters``, and those
of the grid and the Earth model in ``earth.parameters``.

physics   follows from the Earth or from statistics, to the digits given
a paper   named; docs/methods.md lists them
fitted    chosen by trial while watching the scores of the development sets named, which docs/benchmarks.md lists
budget    trades time, memory or numerical safety, and should hardly change a result

A pair that ``scale.blend`` reads holds the value for a dense network, and that for the globe.
A level is log10 of an amplitude over its station's threshold of detection. A size is a magnitude with no zero point.
"""

import math
from dataclasses import dataclass

BELL_AREA = 2.5  # physics: the root of 2π, under a bell of height 1 and sigma 1


@dataclass(frozen=True)
class _Odds:
    """The odds of an event."""

    events_per_arrival: float = 0.015  # fitted (all sets): events that three stations can see
    most_events_per_arrival: float = 0.15  # physics: a small event makes about seven arrivals
    beta: float = math.log(10)  # physics: Gutenberg-Richter with b = 1, per unit of size
    # budget: tried, above the size that three stations can see; finest where events are doubtful
    sizes: tuple[float, ...] = (
        -0.9, -0.6, -0.35, -0.15, 0.05, 0.25, 0.45, 0.65, 0.9, 1.15, 1.45, 1.8, 2.2, 2.6, 3.1, 3.7, 4.4, 5.2, 6.2,
    )  # fmt: skip
    size_margin: float = 1.5  # budget: a phase that only an event so much larger could show is not counted as missed
    gate_sigmas: float = 6.0  # budget: an arrival further than this from a predicted time is not tried
    # fitted (cascadia-obs-picks): the usual rate counts as so many events; streams differ by powers of ten
    prior_events: float = 0.1
    rate_rounds: int = 10  # budget: of fitting the rate of events to what was found
    least_rate_rise: float = 1.5  # budget: a smaller rise is not worth judging all again
    least_blur_sigmas: int = 2  # budget: a rough start is eased in with blurred picks, down to this
    blur_step: int = 4  # budget: how much the blur shrinks at each stage
    fewest_stations: int = 3  # physics: it takes so many to fix an epicentre
    first_p_per_depth_s_km: float = 0.12  # physics: a teleseismic P comes so much sooner for each km of depth
    gate_location_sigmas: int = 2  # budget: the gate also allows for the error of the place
    widest_gate_sigmas: int = 40  # budget: but no more than this
    gate_blurs: int = 3  # budget: and for a rough start
    least_expected_level: float = -1.6  # budget: a phase so far under the threshold is not looked for
    prior_offset_sigmas: float = 1.5  # physics: five points so far out have about the spread of the error ellipse
    most_smaller_events: int = 20  # fitted (all sets): that each known event implies
    known_discount: int = 2  # fitted (all sets): and that number is divided by this
    assignment_rounds: int = 3  # budget: of matching arrivals and phases, best first


@dataclass(frozen=True)
class _Clusters:
    """Where a block's known events make others likelier."""

    narrow_share: float = 0.04  # fitted (all sets): of the distance to the nearest stations, how closely events huddle
    thin_share: float = 0.1  # fitted (regional sets): the same in depth
    thin_parts: int = 25  # fitted (all sets): but no more than one such part of the core's depth
    small_quantile: float = 0.04  # fitted (all sets): of their sizes, below which they vouch less
    smaller_power: float = 2.0  # fitted (all sets): and how fast; at 1 that just undoes Gutenberg-Richter
    unsure_sizes: float = 0.3  # fitted (all sets): how much smaller than the known ones doubtful events usually are
    doubting_events: float = 3.0  # fitted (all sets): so many known events halve the rate of any that are smaller still
    neighbours: int = 4  # budget: known events that show how diffuse a place's seismicity is
    wide_share: float = 0.7  # physics: of the distance to the last of them, for a smooth density
    same_origin_sigmas: int = 3  # physics: nearer in time, a known event is the candidate itself


@dataclass(frozen=True)
class _Detection:
    """Whether a phase is seen, and how large."""

    threshold_width: float = 0.2  # fitted (all sets): of the threshold of detection, in log10 amplitude
    guessed_threshold_width: float = 0.25  # fitted (all sets): the same, where few arrivals have a level
    lucky: float = 0.01  # fitted (all sets): the chance of seeing a phase that is just too weak
    odd_level: float = 0.02  # fitted (all sets): the share of levels that say nothing of their event's size
    odd_in_coda: float = 0.7  # fitted (ridgecrest-2019): the same, of the later phases of a strong event
    odd_event: float = 0.02  # fitted (all sets): the share of events all of whose levels say nothing
    linear_to: float = 2.0  # physics: a hundred times above the noise, detectors' ratios begin to saturate
    saturation: float = 0.2  # fitted (ridgecrest-2019): scatter that each further unit of level adds
    hidden_factor: float = 0.15  # fitted (ridgecrest-2019): on the detection probability of hidden later phases
    hidden_if_weak: float = 0.01  # fitted (regional sets): the chance that a weak event's later phases are hidden
    hidden_if_strong: float = 0.5  # fitted (ridgecrest-2019): and a strong one's
    patchy_factor: float = 0.4  # fitted (simulated floods): on the detection probabilities of an emergent event
    patchy_share: float = 0.05  # fitted (simulated floods): of events
    strong_shaking: float = 3.0  # fitted (ridgecrest-2019): the size above the smallest seen that is halfway between
    shaking_width: float = 0.5  # fitted (ridgecrest-2019): and how gradually


@dataclass(frozen=True)
class _Coda:
    """The triggers that an event's shaking makes at a station, beside its own phases."""

    from_level: float = 2.0  # fitted (regional sets): below this, the station's own record of codas is enough
    per_level: float = 1.5  # fitted (ridgecrest-2019): triggers for each further unit; high, as they come together
    slowest_km_s: float = 3.5  # physics: half of them come within the time that crustal S takes from the source
    least_distance_km: float = 1.0  # budget: keeps that time above zero
    wave_s: float = 60.0  # physics: the same for a distant wave's coda
    most_events: int = 40  # budget: the largest of a block are used


@dataclass(frozen=True)
class _Fronts:
    """Waves from outside a regional grid. Rows of five go by ``fronts.Kind``."""

    most_per_s: float = 1e-3  # physics: a quiet network hears about a hundred distant events a day
    shares: tuple[float, ...] = (0.5, 0.1, 0.15, 0.2, 0.05)  # fitted (teleseism sets): of those fronts
    slowness_s_km: tuple[float, ...] = (0.06, 0.2, 0.06, 0.11, 0.06)  # physics: its scale, east and north
    taken_for_s: tuple[float, ...] = (0.15, 0.5, 0.15, 0, 0)  # fitted (teleseism sets): picks that look like S
    longest_delay_s: tuple[float, ...] = (0, 0, 20, 200, 65)  # physics: S from 2,000 km away or 700 km down
    least_train_s: float = 1.0  # physics: a distant P's period
    detection_probability: float = 0.75  # fitted (teleseism sets): stations differ in how well they hear distant waves
    crustal_s_km: float = 0.1  # physics: a regional P is slower than this; Pn has 0.125
    least_slowness_s_km: float = 0.01  # budget: the least that slownesses are told apart by
    steepest_s_km: float = 0.016  # physics: of PKP
    vp_over_vs: float = 1.76  # physics: in the crust and upper mantle
    bend_share: float = 0.4  # physics: mean and spread of a front's curvature, over the nearest outside source's
    slowness_change_s_km2: float = 2e-5  # physics: a P's slowness falls with distance, fastest about 20°
    least_sigma_s: float = 0.06  # fitted (teleseism sets): a distant onset is blunt
    sigma_s_per_root_km: float = 0.03  # fitted (teleseism sets): the ground differs more between stations far apart
    slow_scatter: float = 2.5  # fitted (teleseism sets): a slow front's times scatter so many times more
    least_period_s: float = 0.28  # physics: a t* of 1 s leaves little above 3 or 4 Hz
    period_width: float = 0.12  # fitted (teleseism sets): of that edge, in the logarithm
    short_period_odds: float = 3e-4  # fitted (coal-mine-nodes): of a distant wave, against a local, at short periods
    long_period_odds: float = 5.0  # fitted (teleseism sets): and at long ones, which large or volcanic events have too
    delay_spread: float = 0.8  # physics: makes the prior of S's delay about even in its logarithm
    strongest: float = 2.5  # physics: the size above the smallest seen at which distant short periods saturate
    later_s: float = 200.0  # physics: half of a teleseism's later phases come within this time
    later_turn_deg: float = 15.0  # physics: and from within this angle of its first
    beside: float = 2.0  # budget: a source within so many times the distance to the grid's side stays listed
    farthest: float = 20.0  # budget: S is sought up to so many times the least delay
    fitting_sigmas: float = 2.5  # budget: an arrival so near a front agrees with it
    steps: int = 4  # budget: of reweighted least squares
    flagged_log_odds: float = -3.0  # budget: an event is flagged once a distant wave has this chance, 5%


@dataclass(frozen=True)
class _Evidence:
    """What is known of stations and labels."""

    explained_weight: float = 0.2  # fitted (all sets): in the noise rate; events too small to find come with the others
    uptime: float = 0.97  # fitted (all sets): a station that has data still misses a few events whole
    # fitted (regional sets): the chances that a P wave, and then an S wave, is labelled P, S or other
    regional_labels: tuple[float, ...] = (0.85, 0.12, 0.03, 0.2, 0.77, 0.03)
    global_labels: tuple[float, ...] = (0.85, 0.06, 0.09, 0.3, 0.55, 0.15)  # fitted (global sets): the same
    # fitted (regional sets): the same, from a trained picker that is sure
    picker_labels: tuple[float, ...] = (0.97, 0.02, 0.01, 0.03, 0.96, 0.01)
    least_s_share: float = 0.004  # physics: a picker that tells S from P says S more often than this
    path_hint: float = 2.0  # physics: in log odds; an analyst who writes Pg or Pn is right nine times in ten
    steps_per_event: int = 4  # budget: at which thresholds and uptime are tabled
    most_cells: int = 1 << 20  # budget: steps times stations in those tables; beyond it the steps are longer
    least_record_events: int = 10  # fitted (all sets): a shorter record, in event durations, is padded with quiet
    most_unrecorded_s: float = 3600.0  # fitted (dprk-tests): but by no more than this, where the gaps are known
    least_pick_probability: float = 0.02  # budget: a picker's doubt never rules a pick out
    rate_reach_events: int = 20  # fitted (all sets): event durations to either side, for the network's rate of arrivals
    least_uptime: float = 0.01  # budget: a station that seems off is never quite ruled out
    most_dead_steps: float = 0.15  # physics: a detector recovers long before an event has crossed the network
    dead_time_quantile: float = 0.005  # fitted (global sets): of the gaps between a station's arrivals
    fewest_gaps: int = 200  # physics: fewer hold no such quantile
    sureness_per_probability: float = 1.25  # fitted (regional sets): so a picker's label is believed in full from 0.8
    sure_probability: float = 0.8  # fitted (regional sets): a picker's label is believed no more above this
    unheard_uptime: float = 0.2  # fitted (global sets): of a station with no arrival, times the share that have some
    doubted_silence: float = 10.0  # fitted (all sets): times its usual silence, a station is as likely off as on
    silence_power: int = 3  # fitted (all sets): how sharply that doubt sets in


@dataclass(frozen=True)
class _Noise:
    """What a station reports when no event makes it."""

    longest_lag_s: float = 150.0  # fitted (global sets): of a coda detection after its parent
    rate_neighbours: int = 10  # fitted (all sets): arrivals to either side that give the steady rate
    spell_moments: int = 5  # fitted (neic-ceus-picks): each as long as a coda, that give the whole network's
    parents: int = 6  # budget: earlier arrivals that each may be the coda of
    shared_parents: int = 8  # budget: the same at other stations, that each may share its cause with
    shared_chance: float = 0.3  # fitted (norway-teleseisms): that a trigger comes at a station beside it too
    shared_km_s: float = 1.0  # physics: such noise travels as surface waves in the top layer
    lag_bins: int = 24  # budget: of delay after the parent, even in its logarithm
    lag_range: float = 300.0  # budget: the longest delay over the end of the first bin
    strong_level: float = 0.8  # fitted (all sets): a parent above this level has a coda of its own kind
    fit_rounds: int = 6  # budget: of expectation and maximisation
    # fitted (global sets): the share of coda detections that do not come from where the parent did
    coda_any_direction: float = 0.3
    pooled_parents: int = 20  # fitted (all sets): the network's coda counts as so many of a station's own parents
    # fitted (all sets): the share of coda detections whose level is unrelated to the parent's
    coda_any_level: float = 0.2
    level_range: tuple[float, ...] = (-1.0, 7.0)  # budget: of the histogram of levels
    # fitted (global sets): arrivals to either side that show a station's usual directions
    direction_neighbours: int = 30
    history_arrivals: int = 30  # fitted (global sets): a learned false rate counts as so many arrivals
    prior_coda_count: float = 0.02  # fitted (all sets): coda detections in each bin before any is seen
    prior_parents: int = 3  # fitted (all sets): and their parents
    history_log_ratio: float = 0.7  # fitted (global sets): unless the stream's rate is off by this log ratio
    history_power: int = 4  # fitted (global sets): how sharply it is then let go
    level_bin: float = 0.05  # budget: its bins' width
    loud_level: float = 1.5  # budget: above this, arrivals of one moment are left out of each other's histogram
    # fitted (all sets): before any is seen, loud noise gets rarer as this power of its level
    prior_level_power: int = 3
    prior_levels: int = 30  # fitted (all sets): and that curve counts as so many arrivals
    prior_steps: int = 3  # fitted (all sets): pairs that the prior step from a parent's level counts as
    prior_step: float = 0.4  # fitted (all sets): the usual scatter of that step
    least_step: float = 0.15  # fitted (all sets): and its least
    slowness_bins: int = 60  # physics: of 1 s/deg each; no crustal wave is slower
    slowness_smoothing: float = 1.5  # fitted (global sets): in those bins
    prior_slownesses: int = 100  # fitted (global sets): arrivals that an even spread of slowness counts as
    even_slowness_s_deg: int = 40  # physics: that spread reaches to surface waves
    nearest_direction: int = 3  # fitted (global sets): nearer neighbours may be coda
    prior_directions: int = 60  # fitted (global sets): arrivals that any direction counts as


@dataclass(frozen=True)
class _Levels:
    """Amplitudes above a station's threshold."""

    loud: float = 1.7  # budget: arrivals fifty times the threshold at two stations get a note if no event has them
    coda_rise: float = 0.7  # physics: an S or a coda is at most five times as loud as the arrival before it
    most_noted: int = 3  # budget: moments that get a note of their own
    most_timed: int = 20  # budget: more, whose times are listed
    threshold_quantile: float = 0.15  # fitted (all sets): of a station's amplitudes, taken as its threshold
    enough_of_preferred: float = 0.6  # fitted (all sets): the preferred measure is used if so many arrivals have it
    array_threshold: float = -0.5  # physics: a beam of ten elements lowers the noise by so much
    prior_noise_readings: float = 0.3  # fitted (all sets): the network's threshold counts as so many measures of noise
    prior_amplitudes: int = 3  # fitted (all sets): or as so many bare amplitudes
    running_noise_readings: int = 7  # fitted (all sets): a threshold follows so many measures of noise
    running_amplitudes: int = 25  # fitted (all sets): or so many bare amplitudes


@dataclass(frozen=True)
class _Corrections:
    """Station corrections from a block's reference events."""

    fewest_events: tuple[float, ...] = (4, 8)  # fitted (all sets): reference events, for any correction
    most_events: tuple[float, ...] = (200, 50)  # budget: the likeliest are used
    sequence_km: tuple[float, ...] = (1200, 400)  # fitted (all sets): the radius in which they must lie
    reach_sigmas: float = 16.0  # physics: sediments can delay S by a third of its travel time
    shift_step_sigmas: float = 0.5  # budget: between the delays that are tried first
    prior_events: float = 3.0  # fitted (regional sets): the model counts as so many events that agree with it
    prior_shift_sigmas: float = 2.0  # fitted (regional sets): and their spread
    prior_strays: float = 0.3  # fitted (regional sets): so that a clean stream still allows for some
    steps: int = 8  # budget: of expectation and maximisation
    prior_scatters: float = 6.0  # fitted (regional sets): the network's scatter counts as so many of a station's own
    prior_residuals: float = 5.0  # budget: damps each step of the network's
    first_floor: float = 0.1  # budget: of the model's mean variance, where the floor starts
    least_model_share: float = 0.4  # fitted (regional sets): the next event may lie where the model is worse
    least_sigma_factor: float = 0.75  # fitted (regional sets): of a station, beside the network
    most_sigma_factor: int = 3  # fitted (regional sets): beyond this a station is merely noisy
    most_seen: float = 0.95  # budget: keeps the odds of belonging finite
    n_losses: int = 17  # budget: extra attenuations tried, from -1 to 1
    # budget: tried, on the usual detection probability
    detection_factors: tuple[float, ...] = (1.05, 0.9, 0.7, 0.5, 0.3, 0.1)
    loss_scale: float = 0.35  # fitted (regional sets): scatter of site terms, in log10 amplitude
    factor_power: float = 1.5  # fitted (regional sets): the prior favours a station that works, by this power


@dataclass(frozen=True)
class _Selection:
    """Choosing among candidates."""

    rounds: int = 5  # budget: of learning from reference events, and of taking the best first
    reference_log_odds: float = 4.0  # fitted (all sets): a likelier event is a reference event
    fewest_reference_events: int = 2  # fitted (all sets): with fewer, nothing is learned
    # budget: learning stops once a round multiplies the reference events by less, and searching once a search does
    least_growth: float = 1.06
    copy_share: float = 0.7  # budget: a loser with so much of its arrivals taken is a copy, and is dropped
    # fitted (global sets): a later phase that adds less to the log odds may be tried as another's first
    cheap_gain: float = 8.0
    most_lost: float = 0.2  # fitted (all sets): a candidate that loses more of its margin is judged again
    # fitted (regional sets): an arrival so near a likelier event's prediction is its leftover
    split_sigmas: tuple[float, ...] = (5.0, 2.5)
    split_steps: float = 0.3  # fitted (all sets): in the evidence's steps, how far apart in time a split lies
    split_share: float = 0.5  # fitted (all sets): an event with so many leftovers is a split
    # fitted (regional sets): of the distance to its stations; an event with no other so near is an outlier
    neighbourhood: float = 0.25
    top_share: float = 0.25  # budget: of the usual depth; an event that is shallower may be stuck
    depth_sigmas: float = 3.0  # physics: and so may one that lies within so many errors below it
    most_rivals: int = 12  # budget: that are paired against one winner


@dataclass(frozen=True)
class _Repeats:
    """Looking again at the places of known events."""

    most_places: tuple[float, ...] = (8, 16)  # budget: that stand for the known events
    # fitted (all sets): arrivals at other stations, each counting less the worse it agrees
    fewest_agreeing: float = 2.2
    most_direction_miss: int = 12  # physics: chi-squared of azimuth and slowness; 1 in 400 lie beyond
    reach_sigmas: int = 3  # physics: origin times further apart do not agree
    peak_reach: tuple[float, ...] = (0.6, 0.3)  # fitted (all sets): of that reach, in which only the best time is kept
    least_seed_fit: float = 0.05  # budget: an arrival that agrees less does not start the locator


@dataclass(frozen=True)
class _Search:
    """PEDAL's windows and rounds."""

    # fitted (regional sets): an arrival is read as a wave whose label fits so well beside the best
    least_label_trust: float = 0.3
    sure_log_odds: float = 10.0  # fitted (all sets): such a candidate takes its arrivals out of every window at once
    hopeless_log_odds: float = -12.0  # budget: corrections do not lift a less likely candidate into the bulletin
    most_rounds: int = 60  # budget: peaks that are taken from one window
    # PEDAL poster: the second is its limit on the arrivals in a window; a dense network's search is mostly near
    most_members: tuple[float, ...] = (16, 350)
    windows: int = 8  # fitted (global sets): in the time that first arrivals take to cross the Earth
    overlap_sigmas: int = 2  # fitted (global sets): by which windows overlap
    # fitted (global sets): with directions, one good pair can be an event; among many stations it takes more
    least_fitness: tuple[float, ...] = (1.0, 0.07)
    most_failures: tuple[float, ...] = (1, 4)  # fitted (global sets): peaks that come to nothing, to close a window
    # fitted (all sets): a peak that lost more of its fitness to a sure event is sought again
    most_disturbed: float = 0.2
    usual_slowness_s_deg: int = 20  # physics: the spread of slowness in noise
    telling_coincidence: float = 0.1  # fitted (simulated drumbeats): the rarest arrivals always count as so rare
    rarest_share: float = 0.25  # fitted (simulated drumbeats): which those are
    full_trust_surprise: int = 4  # fitted (all sets): an arrival whose chance fit has this -log counts in full
    least_trust: float = 0.15  # fitted (all sets): and none counts less than this
    coda_coincidence: float = 0.3  # fitted (all sets): an arrival so likely to fit by chance is left out
    coda_probability: float = 0.7  # fitted (all sets): if it is also so likely a coda detection
    least_support: float = 0.02  # budget: a reading that agrees less with the origin time is no seed


@dataclass(frozen=True)
class _Near:
    """PEDAL's search among nearby stations. Scores are in log odds."""

    stations: int = 18  # budget: the nearest to a box
    most_rise: float = 5.0  # budget: that known events add to a box's prior
    rival_share: float = 0.7  # budget: of a peak's score; another reading of its arrivals with so much is judged too
    rival_boxes: float = 1.5  # budget: if it lies so many boxes away
    parted_sigmas: float = 2.0  # budget: a crustal wave that is less late is sought as the first arrival
    parted_stations: int = 8  # budget: among so many nearest stations
    parted_slots: int = 3  # budget: more than so many phases must have parted, for a box to get another row
    anchor_slots: int = 8  # budget: an event is found if any of its first so many phases was picked
    sheaf: int = 32  # budget: trials of one anchor that are looked up as one row
    sheaves_at_once: int = 512  # budget: whose slots are laid out at one time, at 14 kB each
    seen_odds: float = 1.0  # fitted (regional sets): that a phase within an event's reach is picked
    least_log_prior: float = -5.0  # budget: no depth is so rare that the search overlooks it
    cuts: int = 2  # physics: of a box, after which its times differ by about the model's error
    beam: tuple[int, ...] = (3, 2, 1)  # budget: trials that an anchor keeps, at first and after each cut
    least_score: float = 6.2  # fitted (all sets): of a peak, where events come at the usual rate
    rise_per_cut: float = 1.5  # fitted (all sets): that a peak's score may gain
    width_step: float = 1.5  # budget: between the widths of bells
    samples_per_sigma: int = 2  # budget: of the traces
    reach_sigmas: float = 4.0  # budget: of a bell
    most_samples: int = 1 << 24  # budget: in the finest traces at one time, a byte each
    usual_samples: int = 1 << 23  # budget: the same, where travel times are short enough to allow it
    tie_decimals: int = 13  # budget: of the cosine of a distance; nearer together, two stations are as far
    loudness_power: float = 0.5  # fitted (regional sets): how far a level that is rare in noise counts
    most_loudness: float = 2.0  # fitted (regional sets): and by no more than this
    most_lost: float = 0.3  # fitted (all sets): a peak that better ones leave less of its margin is sought again
    fewest_seeds: int = 3  # physics: fewer fix no epicentre
    shadow_share: float = 0.4  # budget: a peak with less of a neighbour's score waits until that has its arrivals
    shadow_steps: float = 1.0  # budget: in the evidence's steps, how near in time a neighbour is


@dataclass(frozen=True)
class _Fitness:
    """PEDAL's spatial fitness."""

    # fitted (all sets): the fitness divides by σ², not 2σ², and real residuals have tails
    tolerance_variances: float = 3.0
    radius_step: float = 1.2  # budget: radii are rounded up to a power of this, so that few tables serve all cells
    prior_power: float = 0.12  # fitted (global sets): at full strength the prior would hide events in quiet places
    bins_per_spacing: int = 10  # budget: of distance, in the tables of cells
    fewest_bins: int = 256  # budget: in all
    most_bins: int = 8192  # budget: in all
    depth_weight: float = 0.5  # physics: a km of depth changes pairs' times about half as much as one across
    core_shadow_deg: float = 104.5  # physics: beyond it the first arrival is PKP
    typical_distance_part: int = 5  # budget: a station's height is allowed for on one path, so far out
    typical_depth_part: int = 4  # budget: and so far down
    least_detection: float = 0.25  # fitted (all sets): the weight of a station too far to hear
    detection_loss: float = 0.5  # fitted (all sets): attenuation above the median, at which it is halfway there
    detection_width: float = 0.25  # fitted (all sets): and how gradually
    rounding: float = 1.0001  # budget: keeps a float32 bound above the float32 sums under it
    typical_azimuth_deg: float = 20.0  # fitted (global sets): the poster's N for azimuth
    typical_slowness_s_deg: float = 3.0  # fitted (global sets): the poster's N for slowness
    farthest_time: float = 6.0  # budget: past this squared residual, two times agree not at all
    farthest_direction: float = 5.0  # budget: past this one, an arrival's agreement (under 1%) counts as none
    n_measures: int = 3  # PEDAL poster: time, azimuth and slowness have equal weight


@dataclass(frozen=True)
class _Pruning:
    """The branch and bound, whose result none of these changes."""

    coarse_levels: int = 3  # budget: in cells so near the root, a crowd is bounded without pairing
    crowd: int = 32  # budget: so many members are a crowd
    dive: float = 3.0  # budget: until a window has a node, a cell is preferred by this for each level down
    first_batch: int = 4  # budget: cells that are split at first in each window
    lone_window_factor: int = 5  # budget: times as many where one window is searched alone
    growth_part: int = 4  # budget: the batch grows by one such part
    crowd_cost: int = 4  # budget: of a member's own terms, in pairs


@dataclass(frozen=True)
class _Published:
    """PEDAL as published."""

    window_min: int = 33  # PEDAL poster: the arrivals in a window span so many minutes
    first_min: int = 23  # PEDAL poster: of which first arrivals take so many
    least_association_fitness: float = 0.02  # fitted (ims-simulated): the papers give no threshold
    least_sweep_fitness: float = 0.3  # fitted (ims-simulated): the same for the last sweep
    detection_margin: float = 0.5  # fitted (ims-simulated): a phase so far under the threshold has half its fitness
    detection_width: float = 0.3  # fitted (ims-simulated): and how gradually


@dataclass(frozen=True)
class _Stack:
    """WCEDS."""

    most_shifts: int = 60_000_000  # budget: nodes times traces; at 16 bytes each while they are built, about 1 GiB
    least_row_uses: int = 100  # budget: where fewer nodes read a row of the table, bounds cost more than they save
    cell_nodes: int = 20  # budget: at most, and over half as many, share a bound; larger cells have looser ones
    probe_nodes: int = 80  # budget: one node in so many is stacked first, to give the bounds a power to beat
    probe_neighbours: int = 16  # budget: and then so many to either side of the best of them
    bundle_rows: int = 4  # budget: a cell's range of shifts is widened to whole bundles, of which there are fewer
    run_growth: float = 1.25  # budget: and then to one of a few lengths, each so many times the last
    bounded_samples: int = 64  # budget: origin times stacked at once; a cell is skipped only if beaten at each
    dense_samples: int = 256  # budget: the same where every node is stacked; more leave the cache
    rounds: int = 4  # budget: of removing energy and stacking again
    seismic_rate: float = 3.0  # budget: where events are so much commoner than usual, the scan has four nodes for one
    # fitted (waveform sets): stations' worth of onsets that a peak stands above the calmest background
    least_rise: float = 1.2
    background_steps: int = 4  # budget: in which the running background moves over its own length
    low_quantile: float = 0.16  # physics: one deviation below the median
    finer: int = 3  # fitted (waveform sets): times, in space and time, when a peak is sharpened
    nodes_across: int = 24  # fitted (waveform sets): a regional grid
    global_spacing_deg: float = 2.0  # budget: every node costs alike
    background_events: int = 5  # fitted (waveform sets): durations of an event, over which the background is taken
    background_widths: int = 3  # budget: a dense part's is shorter, if the whole is so many times wider
    sampled_nodes: int = 200  # budget: from which the windows' widths are taken
    window_spacings: float = 0.4  # fitted (waveform sets): a window allows for an event so far from its node
    slowness_quantile: float = 0.75  # fitted (waveform sets): at this quantile of slowness
    steps_per_window: float = 1.5  # fitted (waveform sets): samples of the coarse stack in half a P window
    unchanged_power: float = 0.9  # fitted (waveform sets): a peak that keeps so much after a removal is not tried again
    depth_step: float = 0.6  # fitted (waveform sets): of the spacing, between the depths tried about a peak
    longest_depth_step_km: int = 40  # fitted (global sets): and no more than this
    summit: float = 0.9  # fitted (waveform sets): of the peak's power; the middle of all above it is taken
    pick_distance_cost: int = 4  # fitted (waveform sets): in log odds, of a pick at the edge of its window
    # fitted (waveform sets): the least chance of a pick's label, from the wave that it is taken for
    least_label: float = 0.1
    # fitted (waveform sets): the mean is over at least so many, so that one loud station stays small
    fewest_traces: int = 6


@dataclass(frozen=True)
class _Blocks:
    """How time is cut."""

    lengths_s: tuple[float, ...] = (600, 1200, 1800, 3600, 7200, 14400)  # budget: each divides a day
    # budget: durations of an event in a block. Its candidates are worked on at once, and its events teach each other
    least_events: int = 100
    history_events: int = 50  # budget: durations of an event, before a search, that show the noise and the delays
    # fitted (all sets): of the distance to a station's neighbours, a usual event's duration
    usual_s_per_km: float = 3.0
    usual_parts: int = 12  # budget: but no less than one such part of the longest, where stations stand in clumps
    early_parts: int = 4  # budget: a block also reports one such part of the crossing time before its start
    late_parts: int = 2  # budget: and searches one such part after its end
    # fitted (all sets): of an event's arrivals; if the block before holds more, it has that event
    most_claimed: float = 1 / 3
    flood_per_station: int = 200  # budget: more arrivals while one event crosses the network are refused
    flood_in_all: int = 10_000  # budget: the same for all stations together


ODDS = _Odds()
CLUSTERS = _Clusters()
DETECTION = _Detection()
CODA = _Coda()
FRONTS = _Fronts()
EVIDENCE = _Evidence()
NOISE = _Noise()
LEVELS = _Levels()
CORRECTIONS = _Corrections()
SELECTION = _Selection()
REPEATS = _Repeats()
SEARCH = _Search()
NEAR = _Near()
FITNESS = _Fitness()
PRUNING = _Pruning()
PUBLISHED = _Published()
STACK = _Stack()
BLOCKS = _Blocks()
