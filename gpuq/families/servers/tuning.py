"""The constants of the estimators for several servers, with what each trades."""

import numpy as np

# Crude simulation.
MEMORY_CHANCE = 0.1  # a state is forgotten when, but for this chance, all the jobs then in service have ended
WINDOW_MEMORIES = 32  # a longer window wastes less on the second copy, and makes the first round dearer
WINDOW_RANGE = (2048, 2**16)  # customers
CRUDE_PILOT = 512
CRUDE_REACH = 1000  # jobs over this many times the level may never be met, so their work is in the allowance
CRUDE_CHANCE = 0.015  # `auto` takes it from this rough chance on, where it costs about as much as an even plan,
CRUDE_MEMORIES = 4  # if its window is at least so many,
CRUDE_SIGHTINGS = 10  # and if its first round is so many times as long as the causes
CRUDE_UNSEEN = 1e-3  # of all but this part of the answer

# Pauses in the arrivals.
SHORTEST_PAUSE = 100  # usual gaps; shorter ones are met often enough to count in the rate of any span
LEAST_UNPAUSED = 1e-9  # of the time; the tables cannot tell a smaller share from 0
BURST_END = 0.5  # a window lies in a burst if a gap outlasts it with less than this chance,
PAUSED_TIME = 0.5  # and such gaps still take more than this share of the time
LONG_JOB_HAZARD = 0.25  # jobs that span a window are long if they end at under this share of the mean rate of service
MOST_BETWEEN_PAUSES = 0.1  # a part with both can read a quarter low, so with more the result is unreliable

# Cells. Finer ones follow a tilt more closely, and make planning and each stage dearer.
SIZE_RATIO = 1.3
BODY_DEPTHS = (0.05, 0.15, 0.3, 0.5, 0.8, 1.1, 1.5, 1.9, 2.3, 2.7, 3.1, 3.5, 4.0, 4.5)  # -ln P(S > size)
TAIL_DEPTHS = (5.0, 150.0, 1.08)  # more of them: the first, the last and their ratio
RAREST_GAP = 1e-6  # gaps are cut like jobs down to this chance, and also where shorter ones have the chances
SHORT_GAP_CHANCES = 0.1 * 0.5 ** np.arange(40)
STRONGEST_GAP_TILT = 8  # times that of the likeliest proposal;
FLAT_TILT = 0.1  # short gaps that the strongest tilt tells apart by less share a cell

# Tilts.
TILT_REACH = 1e14  # mean services; the renewal equation is solved so far, and longer windows are only planted
LARGEST_GAIN = 64.0  # the log of the most by which one customer raises a weight
GAIN_RATIO = 1.4
STAIRS = (32, 4), (8, 24)  # for a narrow law G has stairs: points for each, and how many are followed so closely

# Planting.
RARE_COUNT = 1.0  # an overlap is long if no more are expected in the window
FEWEST_BURSTS = (
    10  # or single customers, in the time in which long jobs come, before those are taken for a Poisson process
)
MOST_PLANTED = 24  # the cost of a survey grows as its square
NEGLIGIBLE_PLANTING = 1e-6  # of a horizon's chance
ALIKE = 0.35  # routes whose luck has roots this near share a tilt, at a cost of under exp(2 * ALIKE^2)
SKIRT = 0.75  # a boost falls no faster from bin to bin, since jobs that just fail by the plan may still succeed;
SKIRT_BINS = 10  # it is no wider than this, and
SKIRT_JOBS = 0.2  # it adds no more jobs than this, since each that is useless costs a factor of e
SOUND_BOOST = 300  # a tilt alone may make jobs that span the window so much likelier
SHORT_SHARE = 1 / 8  # of a window: the jobs that set its drift

# The survey. A "part" is of the answer, by the planner's own rough estimates.
FIRST_HORIZON = 0.02  # of the mean gap or a usual service, whichever is less; or, if that is more:
FIRST_OF_LEVEL = 1e-6
HORIZON_RATIO = 1.1
HORIZON_HALVINGS = 4  # horizons start 2^this steps apart, and each span is halved
MOST_MISTIMING = 0.02  # until it adds no more relative variance than this
MISTIMED_LUCK = 0.5  # a window that opens a share too late forgoes about this times that share of its luck
LEAST_PART = 1e-6  # the estimates can be off by orders of magnitude, so this is far below any precision
LEAST_CHANCE = 1e-55  # lower answers are not trusted anyway
REVIVAL = 300  # a job may act on horizons so many times its own length
SOJOURN_LEVELS = (0, 1 / 32, 1 / 8, 0.3, 0.55, 0.8, 1)  # shares of the level that the wait may supply
LIKE_LEVELS = 1.0  # of those, the ones within this of each other in log chance are one
GUARDED_PART = 0.03  # a horizon with more also gets the kind of proposal that seemed the worse,
GUARD_SHARE = 0.3  # with up to this share,
GUARD_DECAY = 0.25  # less this power of the factor between their estimates
LITTLE_LUCK, PLANTING_HANDICAP = 3, 10  # where long jobs do nearly all, a tilt's estimate runs this many times low
MOST_PROPOSALS = 256
REFINED_PROPOSALS = 200  # no more horizons are added for more; the rest is for guards
MOST_UNCOVERED = 0.02  # with a larger part that no proposal is sure to reach, the result is unreliable
FLAT_SHARE = 0.2  # of the replications go by the square roots of the parts, in case a small one is underrated
TRUE_LAW_SHARE = 0.01  # so no weight is above 100

# Intervals. Scores are skewed, so a short run tends to read low. The next two lines are times the unevenness.
LARGE_SCORE = 50  # times the rough chance: about the largest in 10,000 paths. The interval allows for one more
FEWEST_PATHS, PILOT = 500, 1024
DOUBLING_LUCK = 15  # the rough chance runs low where it rests on a tilt, by a factor of about 1 + luck / this
STAIRS_UNEVENNESS = 2  # where jobs are all alike, the survey misjudges some horizons
COUNTED_UNEVENNESS = 3  # where gaps are not exponential, long jobs are placed by planned times, not true ones;
FEW_UNEVENNESS = 30  # more, if so few customers decide the wait that their times are far from the plan

# Stages.
STAGE_RATIO = 1.25
MANY_SERVERS = 32  # from here on, so many jobs lie near the edges of stages and cells that both are halved
WIDER_STAGES_BELOW = (0.03, 2e-3)  # where less of the answer has earlier causes, stages are twice as wide for each
MOST_STAGES = 128
FIRST_STAGE = 1 / 48  # of the window; or of the horizon, if arrivals in it are to be
CROWDED = 1.05  # times as frequent
SHARP_LUCK = 12  # a tilt that stands for a chance under exp(-this) acts on so many jobs that cells are halved,
SHARP_FIRST_STAGE = 1 / 128  # and is steered until nearer the deadline
OWN_EDGE_COST = 2e-3  # a stage ends where a window opens, if missing that would add more relative variance;
NEAR_EDGE = 1.1  # other edges within this factor then go
PLANTED_OPENING = 0.8  # of a planting's horizon is left when steering takes over: its jobs may come a little late
MOST_ADDED = 0.15  # long jobs for each ordinary customer, before a proposal that is steered early is handed over
FEW_CUSTOMERS = 20  # under this, such proposals spread over the counts near their own
MOST_CROWDING = 1.5  # times the customers that would fill the servers
FORGOTTEN = 2e-5  # the part that may have causes before the first customer
FORGOTTEN_MARGIN = 10  # on that, in the allowance
EDGE_WEIGHT = 0.15  # of each edge of a stage, beside its middle
WILD_JOBS = 0.15  # of any age and rarity, in each path, in case a route lacks one job
WILD_SIZE = 0.01  # their least size, over the time left

# Steering. Its tables grow with the range of times, and with the fineness of both grids.
STEERED_PART = 1e-3  # of the largest: the tables reach to the windows of such proposals,
STEERED_RANGE = 2.0**20  # up to this many times the shortest of them
TIME_BITS, NARROW_TIME_BITS = 2, 4  # 2^this buckets to an octave; more where G has stairs
GAP_TILT_BITS = 3
TILT_RATIO = 1.15
WEAKEST_TILT = 0.05  # the log of what it does to the weight of a whole path
SADDLE_MARGIN = 0.5  # of the saddle point's own; with all of it, paths that hug the level get large weights
SPARE_ARRIVALS = 0.5  # where one more Poisson arrival is needed, the best mean is about 1.5
SPARE_STARTS = 0.3  # where every counted customer must hold a server, so many may fail to; else no tilt is enough
DEADLINE_SPREAD = 0.4  # standard deviations by which a random deadline is taken early, so that shorter jobs get drawn
LONG_SHARE = 0.3  # of the time left: a cell that reaches so far is also weighted by its longest job
MOST_OVERDONE = 2  # times the jobs that a tilt should add

# The customer's own service.
OWN_SERVICE_CELLS = 65  # evenly over the level, beside the usual ones,
OWN_SERVICE_WAITS = 0.5 ** np.arange(7, 20)  # and more where the wait need supply only these shares of it
ANY_OWN_SERVICE = 0.02  # of the draws take any cell alike, in case the waits are misjudged

# Coarsening.
LARGEST_CUTOFF = 1 / 30  # of the time left to the deadline; the variance dropped per unit of time has the same limit
DECISIVE_PART = 0.05  # in stages that more of the answer reaches back to
FEWEST_COARSE = 100  # regular customers' worth in that time, before their gaps are averaged
PROTECTED_PART = 1e-4  # of the largest: proposals for which those limits hold
HORIZON_MARGIN = 1.3  # a window's noise counts from this many horizons back
ERROR_MARGIN = 2  # on estimated errors, in the allowance
USUAL_ERROR = 1.5e-3  # leaves most of an rtol of 1% to sampling
USUAL_RTOL = 0.01  # under that error, the cutoffs are those that reach this precision soonest
STAGE_STEPS = 15  # the cost of a stage beside its jobs
LONG_PATH = 1e4  # steps; the error may grow in proportion to longer paths,
MOST_ERROR = 0.025  # up to this
LARGE_JOB_STEPS = 0.8  # the cost of one beside an exact step, for each level of the heap and one more

# The solver.
MOST_PHASES = 700  # its cost grows as their cube
MOST_STATES = 60_000  # of all the levels at which a server is idle
