"""The constants of the passage estimator. Only those of the last four groups can bias a result."""

# The mesh and its time steps. More detail gives a better guide, and takes longer to plan.
NODES_ACROSS_SPAN = 96  # between the start and the level, at the least
NODE_GROWTH = 0.22  # away from the start, the level and the floor, each node is this much wider than the last
FINEST_NODE = 1e-5  # of the span;
FINEST_NODE_AT_ATOMS = 1e-10  # or this, if a large arrival's size is so sharp that single steps decide a passage
ATOM_SHARE, LEAST_ATOM = 0.1, 0.01  # sharp: this share of its tail lies within one node; large: this share of the span
RAREST_ATOM = 1e-40  # well short of where the tables end, which would look like an atom
CELLS_PER_E_FOLD = 6  # of a law's tail, in its body
MOST_UNKNOWNS, FEWEST_NODES = 5000, 34  # nodes times phases; but nodes are not cut below the second,
LEAST_DETAIL = 0.12  # nor below this share of the full detail
MOST_DENSE_UNKNOWNS, DENSE_SHARE = 900, 0.2  # beyond the first, a system emptier than the second is factored as sparse
MOST_ENTRIES = 2e7  # of a system that is to be factored
MOST_PHASES = 64  # into which holding times are spread, unless that is too few to tell their ages apart
LONG_SPELL = 1 / 30  # of the oldest age that the steady state tells apart: about a climb to the level
UNRESOLVED_SPELLS = 1e-5  # of the time in long spells may be in those too long to be told apart
DEPTH = 1e9  # times the fall by the deadline, so that the mesh also shows what an endless horizon would add
LONGEST_SOLVED = 1e12  # moves between nodes or phases: rounding errors of 1e-16 a move add up
EXACT_STEPS = 256  # a horizon of up to this many steps is solved one step at a time; see also the next
# Up to this many unknowns: this many time steps, or one for each step of a horizon of up to this many.
EPOCHS_BY_UNKNOWNS = ((600, 256, 1024), (2000, 128, 512), (10**9, 96, EXACT_STEPS))
TIMED_EPOCHS = 128  # where gaps are the clock, each time step looks back at many
MOST_LAGS = 24
DAM_CLASSES = 6  # of the capacities that leave a dam's top below the level
MOVING_FRAME = 3  # standard deviations: the mesh moves with a walk that climbs more than this by the deadline

# Sampling.
ROW_EPOCHS = (4, 32)  # the least and most epochs with proposals of their own...
ROW_ENTRIES = 1.2e6  # ...within this many numbers
ROW_CROWDING = 1.7  # they end at this power of even shares of the horizon, since the guide changes faster near its end
ROW_FLOOR = 1e-6  # of the answer: proposals do not tell lesser importances apart
WINDOW_CENTRE = 0.7  # of the answer; importance is used up as a path scores
LARGEST_SCORE = 2  # times the guide's answer. If that is far too high, the interval stays wide
PILOT_STEPS = 4e5  # in a first round
PILOT_RANGE = (600, 8192)

# Leaps. Longer ones have more bias and make shorter paths.
SHORTEST_LEAP, LEAP_COST = 8, 2  # both in exact steps
SHORTEST_LEAPT_PATH = 400  # steps, below which all are simulated
LEAST_SAVING = 2  # times fewer steps, for the bias to be worth it
LARGE_PER_LEAP = 0.25  # at most this many values in a leap are expected to be large, and so to be drawn
CLEARANCE = (2, 5, 2)  # from the level and the floor: in drifts of a leap, standard deviations, and cutoffs
LEAP_DRIFT, LEAP_SPREAD = 0.3, 0.7  # the most by which each may change the logarithm of the importance
LEAPS_PER_HORIZON = 4  # at the least, in the time that is left
LEAP_ERROR = 5e-5  # per unit by which a path gains in the logarithm of its importance: some 50 at 1e-8
LEAP_ALLOWANCE = 2  # times the mesh's estimate of their bias, which leaves out...
CROSSING_ERROR = 5e-5  # ...this share, for crossings that are undone within one leap
MEAN_ERROR = 2e-11  # relative, of a law's mean
FLOOR_BIAS = 1.5e-3  # of the answer, at most, from leaps that are reflected at 0 as a Brownian motion would be
PERIOD_BIAS = 2e-3  # of the answer, at most, from leaps that smooth a lattice which the walk all but keeps to
PERIOD_STEPS = 0.25  # of a mean path, over which that lattice must fade: some paths are shorter
PERIOD_SIGHTINGS, MOST_PERIODS = 4, 32  # sought in values met this often on the way, as up to this many periods
UNHURRIED_CLIMB = 0.1  # of the horizon; the deadline may fix the step at which a longer one passes
WIDEST_JITTER = 0.08  # of a period; a lattice with more fades to 1e-5 within a hundred steps

# A modulating chain averaged out, so that paths can leap.
LONG_PATH = 5000  # steps, from which it is tried
AVERAGING_BIAS = 2.5e-3  # of the answer, at most

# A long horizon as an endless one, for the tail.
LATE_SHARE = 2e-4  # of the passages, at most, may come after the deadline;
SLOW_LATE_SHARE = 1.5e-3  # or this share, where paths would be long and could not leap
LATE_ALLOWANCE = 2  # times the mesh's estimate of them, and as much again for their share

# A long horizon from a short one, for overflow. A smaller mismatch needs longer paths.
MISMATCH = 4e-4  # of the cumulative hazard, between the mesh's extrapolation and its own value
MISMATCH_ALLOWANCE = 3
LEAST_EXTRAPOLATION = 3  # times the simulated horizon, for the bias to be worth it
WINDOW_SHARE = 0.25  # the last part of the simulated horizon, whose hazard stands for the rest
SETTLING_MARGIN = 1.1  # the walk may settle this much later than the mesh does
MOST_EARLY_CHANCE = 0.1  # of an overflow within twice the simulated horizon
SURE_HAZARD = 20  # beyond this the chance is 1 to eight digits, and the hazard is only held to...
SURE_MISMATCH = 0.02  # ...this
