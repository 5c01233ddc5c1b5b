"""The fluid estimator's constants. Those of the first group bound the bias; the others trade variance against time."""

# What may be left out or approximated, as a share of the answer. The plan reports the total, and the interval holds it.
COARSENING_ERROR = 6e-4  # smaller: exact paths up to higher levels
# A plan whose mean replication draws more periods than the first of a pair is made again with the second as that error.
# At the first, 1% takes minutes, and is still within reach. At the second, it would take hours.
COARSER_PLANS = ((3e4, 4e-3), (2e6, 2.5e-2))
LEAST_COARSER_GAIN = 10  # the new plan is taken if it draws this many times fewer
# A stage with more periods may, for the same gain, spend what earlier ones left of their error. Fewer: shorter paths,
# but the allowance takes more of the interval.
DEAR_STAGE = 3e5
LATE_SHARE = 1e-4  # horizons go on until a passage is this unlikely beside the likeliest; smaller: more of them
NEGLIGIBLE_SHARE = 1e-7  # a horizon whose bound is this far under the likeliest gets no proposal
CHERNOFF_LOOSENESS = 100  # allowed for when such a bound is compared with the answer
MOST_BIAS = 0.1  # the total is an estimate itself, so beyond this no interval is trusted
MOST_HORIZONS = 700  # reach 1e100 times the first
MOST_EVENTS = 3e7  # in one path: about half a second

# Horizons. Closer ones fit each path better, and cost more to plan and to weigh.
HORIZON_RATIO = 1.15
LATE_HORIZON_RATIO = 1.4  # once a passage is twenty times less likely than at the peak
LEADING_SHARE = 0.02  # a tilt that has this much of the likeliest horizon's chance gets closer horizons and cells
EXPONENT_PER_HORIZON = 3.0  # at most this much of its exponent lies between two; more: a few paths get huge weights
BAND_RATIO = 4.0  # horizons this close call the same periods long, and so share their tables
# A proposal answers for passages between these multiples of its horizon, fully between the inner two. Wider: fewer
# paths are wasted, but each must be drawn further.
RESPONSIBILITY, TILTED_RESPONSIBILITY = (0.25, 0.4, 1.05, 1.2), (0.48, 0.62, 1.05, 1.2)
# A tilt's weight needs the path up to its horizon, so where less than this share of the answer needs one, it answers
# for fewer passages, and all paths are shorter.
MINOR_TILTS, MINOR_TILTED_RESPONSIBILITY = 0.3, (0.75, 0.87, 1.05, 1.2)
START_RATIO = 4.0  # between the starts of the queues whose busy periods are compared
CORRECTION_SHARE = 0.25  # for an earlier start, times the root of a bound that is over ten times too high at level 0

# A tail or a loss is averaged over a window if the noise of a climb is under this share of the level.
AVERAGED_TAIL_SPREAD, AVERAGED_LOSS_SPREAD = 0.035, 0.6
MOST_AVERAGED_LUCK = 0.1  # and if no more of the answer needs tilts, which aim at a passage and not at a window
LEAST_WINDOW = 0.05  # and if the window is at least this share of the time in which the level drains
MOST_WINDOW_GAIN = 3.0  # and if a window adds at most this to ln(chance of the content that is aimed at)
BURST_RATIO = 30  # a loss is always averaged if some rate is this many times the usual spread of the net rate
COMMON_TAIL = 0.1  # a likelier tail is averaged too, over the time in which the queue forgets its content
DURATION_WINDOW = 0.8  # of the level; longer: more periods are counted in a path, and it is longer
EARLY_DURATION_SHARE = 0.1  # of its due, for a horizon before the window's end; it guards against uneven weights
# Busy periods are counted under the true law if the input of their length is this likely to come without rare luck.
COMMON_BUSY_PERIOD = 0.4
COMMON_WINDOW_EVENTS = 128  # in the window then; more: fewer starts to correct, but fewer and longer paths

# Activity periods and busy periods that ordinary periods keep going.
MOST_BUSY_WINDOW_GAIN = 5.0  # a longer window is cut to MOST_WINDOW_GAIN,
NEGLIGIBLE_LUCK = 1e-4  # unless the bound on that route is under this share of what long periods give
# Margins on the tail of the wait for a silence, whose formula is exact only for exponential periods:
SILENCE_MARGIN, WAIT_MARGIN = 1.08, 3.0  # on its time scale, and on its height
REGIME_COST = 0.5  # of the rate at which a source leaves a regime of brief silences; less: a larger allowance
LEAST_CONFINEMENT = 0.1  # a buffer that adds less to the exponent is as good as infinite
BUFFER_MARGIN = 2.0  # steps of the input; a small buffer empties no more often than a diffusion in one that much larger
UNAIMED_NATURAL_SHARE = 0.4  # beside 1 for the others: replications under the true law, if none aims at that route
UNAIMED_PATIENCE = 1e6  # if so many replications could not rule the route out, its chance goes into the allowance

# The busy period of a lone source, by the ballot theorem. What is left out is in the allowance.
MOST_MEAN_JOBS = 3e4  # in a replication; beyond, the general estimator is quicker, since it leaves out short periods
MOST_JOBS = 3e7  # in any one: about a fifth of a second
UNDRAWN_COUNTS = 5e-5  # of the sum of the bounds: if more lies beyond that, the general estimator is taken
NEGLIGIBLE_STRATA = 1e-6  # of that sum: the least strata are not drawn, up to this in all; smaller: larger tables
BALLOT_BAND_RATIO, BALLOT_BAND_CHANCE_RATIO = 1.4, 100  # across a band of the largest job; less: slower planning
LEAST_BALLOT_TILT = 1e-11  # of the arrival rate: it changes no sum of up to 1e9 jobs
BALLOT_PIECES = 8  # of the largest job's range; more: less variance, and a dearer last step
BALLOT_REACH = 3.5  # they are even within this many of Poisson's standard deviations, which hold all but 5e-4

# Long periods.
LONG_COUNT = 0.3  # at most this many are expected within a horizon; more: planting does more of the tilts' work
UNTILTED_LONG_COUNT = 6.0  # the same where there are no tilts, and periods as long as the horizon are common
LONG_COUNT_PER_SOURCE = 0.1  # only one of a source's long periods is planted, so two must be rare
RIVAL_PAIRS = 0.005  # two long periods of one source call for a tilt if they are this common beside one twice as long
LEAST_REPEATED = 0.12  # of a period that is enough alone: a second one that is shorter calls for no tilt
MOST_PLANTED = 24  # in one group; the tilts cover sets beyond that
GAP_STEPS = 192  # the input needed is counted in this many steps; more: slower planning
OVERLAP_CELLS = 32  # lengths are told apart to this share of the horizon; more: slower planting

# Tilts.
DEEP_SHARE = 1e-2  # short periods are tilted where more than this share of the answer needs rare luck from them
MISJUDGED_CHANCE = 0.1  # that is asked again if the tilts leave under this share of the survey's answer
LEAST_SURGE = 1.1  # long silences that slow the input by less are within the slack of the first survey's bound
ORDINARY_LUCK = 0.5  # and then to fill every gap whose Chernoff exponent is above this
TILT_RATIO, PLANTED_TILT_RATIO, ROUGH_TILT_RATIO = 1.06, 1.15, 1.6  # between tilts; closer: larger tables
STEEPEST_CLIMB = 0.85  # a tilt aims at no more than this share of the fastest climb; more: uneven weights
# Where a horizon has under this share of the next one's chance, it gets that one's tilt, and the latter share.
STEEP_EDGE, EDGE_SHARE = 0.05, 0.4
# A source counts as periodic if the middle two thirds of its periods span under this many medians: exponential ones
REGULAR_SPREAD, USUAL_STATE = 1.2, 0.05  # span 2.4. States with under this share of its commonest's visits do not count
USUAL_LENGTH_SHARE, USUAL_LENGTH_RATIO = 0.3, 1.1  # and so does one with this share of a state's periods this close
# With periodic sources, more tilts aim lower by this share of their swing. A passage is taken to have up to so much
NEAR_MISS, NEAR_MISS_CHANCE = 0.5, 0.01  # of such a tilt's chance
NEAR_MISS_SHARE, NEAR_MISS_POWER = 0.5, 0.25  # beside 1 for the others; spread by this power of those rough chances
BLURRED_TIME = 0.15  # of a horizon: about a row of a tilt's tables; more: steep tilts leave more paths to near misses
DEFENSIVE_SHARE = 0.01  # of each tilted draw is the true law: a steep tilt misjudges periodic sources
CELL_RATIO = 1.2  # between the lengths that a tilt tells apart
# A tilt that outweighs a law's own decay draws far into its tail. There a cell spans at most this much of ln(chance),
STEEP_CELL_DECAY, STEEP_CELL_DEPTH = 0.5, 32.0  # down to this depth; a wider cell gives uneven weights
LONGEST_IN_CELL = 0.25  # a cell is drawn at least this often, beside what its longest periods are due; more: wasteful
ALLOWED_BOUND = 0.25  # of the sum of the tilts' bounds, as one score; all of it slows many sources by a fifth
SLOTS_AT_LEVEL = 4.0  # that a tilted path is taken to score for a pmf; more: a larger score is allowed for
TIGHT_CHERNOFF = 8.0  # no periods are planted where that would lower the bound by less than this factor
# A tilted stage is coarsened before its tilts are known: for this share of the error, at this many times the survey's.
TILTED_ERROR_SHARE, TILTED_STEEPNESS = 0.7, 1.4
TILTED_EVENTS = 2e5  # minor horizons that cost more are left untilted, since all tilted paths share one cutoff
MOST_TILTED_MOVES = 600  # between states, over all unlike sources; the tables grow with this

# Resampling under a tilt.
LEAST_RESAMPLED_EVENTS = 50  # a shorter path costs less than the pick
UNRESAMPLED_VARIANCE = 0.15  # the flows that add least, and hold this share of the variance, are drawn only once
SLACK_PER_BEND = 0.7  # times the mean second difference at the nodes: about how far a path rises above them
DEFENSIVE_PICKS = 0.15  # of the mean promise, added to each: it bounds the weight of a pick that was misjudged

# Shares of the horizons of an averaged tail. They grow as the square of the horizon.
FULL_WINDOW = 1.3  # up to this multiple of the likely one plus the window; more: lower top scores, but longer paths
LEAST_WINDOW_SHARE = 0.15  # of its due, for any horizon: no weight grows by more than the inverse
FASTER_ROUTE = 0.6  # of the likely horizon: earlier ones keep their due

# Shares of the replications that guard against a route which the bounds misjudge.
COVER_SHARE = 0.06  # spread over all horizons by the square root of their bounds
PLAIN_TILT_SHARE, PLAIN_TILT_SHARE_IF_REPEATS = 0.03, 0.7  # beside planting; the latter if a source may need two
LEAST_GUARDED = 0.3  # of the likeliest horizon's chance: such a tilt is taken to have this, if its bound allows
NATURAL_SHARE = 0.01  # under the true law, which bounds every weight

# The forecast from the planted periods decides how often the rest of a path is drawn.
NOISE_NODES, NOISE_WEIGHTS = (-2.6, -0.7, 0.7, 2.6), (0.04, 0.46, 0.46, 0.04)  # stand for a normal law
# The relative error that is assumed of a forecast on which all nodes agree: this many times the noise's share of the
# input needed, within these limits. Less: faster, but a forecast that fails weighs more.
DOUBT_PER_SPREAD, LEAST_DOUBT, LEAST_AVERAGED_DOUBT, MOST_LEAST_DOUBT = 1.5, 0.04, 0.02, 0.7
MOST_UNPLANTED_FORECAST = 0.8  # none is made by a proposal that plants nothing in more of its draws
ACTIVITY_MARGIN = 8.0  # a forecast fails if the level is within this many ordinary activity periods
TYPICAL_WEIGHT = 2.0  # of a planting, over the chance of the likeliest target
LEAST_WEIGHT, MOST_WEIGHT = 0.5, 6.0  # the chance goes as the weight, within these multiples of the typical one
COST_POWER = 0.35  # 0.5 gives the least variance, but to the dearest paths the largest weights
LEAST_PROPOSAL_WORK = 0.002  # each may take this share of the work, however sure its forecasts seem
GUARD_WORK = 0.2  # the guards take at most this share of the work
FORECAST_EVENTS = 120  # a forecast costs as much as this many periods; larger: paths are drawn more often
PILOT_PATHS = 100  # drawn in full, though all nodes agree, before a run may stop
PATHS_PER_CLUSTERING = 3000  # times the relative variance that bursts add to the count of periods in a window
MOST_PILOT = 1e7  # if that asks for more, no interval is trusted
PILOT_EVENTS = 1e5  # for a first look at the rate of busy periods; a first round draws a hundred times as many

# Memory of a lane.
SWITCHES_PER_BIN, MOST_BINS = 3, 2**16
MOST_SWITCHES = 2**22  # 86 MB; a longer path is drawn once for each part that fits
REDRAWN_WORK = 0.1  # the share by which that may add to the work; more: less memory, so more lanes on a GPU
LEAST_WARP_EVENTS = 200  # where the work lies in longer paths than this, a GPU gives each path a warp

# Overflow: the lag between the two queues. Longer: more paths score, but their weights are less even.
POWER_LAG = 0.4  # at most, of the time in which the level drains or is climbed
LAG_GAIN, LAG_TRIES = 1.6, 3  # it shrinks, so many times, until it adds at most this to ln(chance of what is aimed at)
TILTED_LAG = 2.5  # and to no less than this many times 1 / (theta^2 variance), which suits a tilt
SCORING_SHARE = 0.2  # of the paths that reach a target; smaller: more horizons and tilts are planned
RISE_STEEPNESS = 2.0  # short periods add to both ends of a rise, so leaving them out costs this many times more
SLOW_RISE, SLOW_RISE_POWER = 1.5, 6  # a rise of over this many times the slowest crossing is rarer by this power
LASTING = 3.0  # slowest crossings: a period that outlasts a horizon by more adds nothing to the rate of rises
PUT_OFF = 20  # times the noise's time scale: under periods that fill the buffer, it delays a crossing by no more
LEAST_SET_SHARE = 1e-3  # of the answer: rarer sets of lasting periods do not count as a way to cross the level

# Overflow: how far back a path looks for an earlier one.
DRAINS_SEEN, LAGS_SEEN = 1.2, 8  # every path goes on while the level drains this many times, or for this many lags
LOOK_BACK_RATIO = 4.0  # between the lengths that some paths go on for after that
RUNG_WORK = 0.3  # each of those adds this share of the work of the one before, unless it is likely to matter
SEEN_PER_CLUMP = 3  # times the share of overflows that may follow one that far back: the chance to look there
# The look-back grows while the allowance for the exponential law is over the first of a pair, and a path then has fewer
# periods than the second, beyond twice its own.
LOOK_BACK_WORK = ((5e-4, 0.0), (4e-3, 1e5))
COMMON_OVERFLOW = 0.2  # a likelier one within the look-back is simulated under the true law
MOST_FROZEN = 4  # states for which the planner works out how much likelier a lasting period makes an overflow
CERTAIN_HAZARD = 40.0  # a horizon is cut where the hazard reaches this: 1 - exp(-40) rounds to 1
RATE_PILOT_EVENTS, RATE_PILOT_RANGE = 2e5, (100, 1000)  # the work and the replications of a first look at the rate
MOST_TURNS = 4000  # periods of one source in a look: the twin may draw them one by one, in half a second
TRUSTED_DOUBT = 0.25  # that look takes a forecast with less doubt for the score
FEWEST_RISES = 8  # that give a rate, or that a sample must be expected to hold
RATE_PILOT_GROWTH = 6  # of a look that holds fewer than twice as many
LEAST_SCORING_SHARE = 1e-3  # if the look finds less, other routes may hide under one that seldom scores

# Events that are all but certain within a horizon are simulated for less time.
UNSETTLED = 2.5e-3  # the most allowance for that
SHORT_PATH = 2e3  # periods: it is not worth an allowance to cut a path this short
SETTLING_EVENTS, SETTLING_RANGE = 2e6, (40, 1000)  # the work and the replications of each look at a shorter time
BRIEF_RISE = 0.002  # of the lag: the first horizon at a level near 0, and about the share of the answer before it
BRIEF_LAG = 0.02  # of a brief period, at a level near 0; less: fewer overlaps are missed, and fewer paths score
