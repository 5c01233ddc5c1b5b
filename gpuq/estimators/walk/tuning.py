"""The constants of the walk estimators. Only those of the last four groups can bias a result, by a stated bound."""

TINY = 1e-280  # stands for 0 under a logarithm or in a divisor

# The grid solution. More detail gives a better guide, and takes longer to plan.
AGES_PER_STATE = 128  # phases into which a holding time is spread
AGE_HORIZON = (100, 3000)  # ages are told apart up to this many times the level in arrivals, plus this many slots,
CLIMB_HORIZON = 10  # and up to this many times the slowest climb to the level
DETAIL_BY_PHASES = ((6, 1.0), (32, 0.7), (256, 0.5))  # up to this many phases, this share of the full detail
NODES_ACROSS_LEVEL = 96  # at the least; they crowd geometrically toward 0, the level and the top...
NODE_GROWTH = 0.15  # ...each this much wider than the last,
NODES_PER_END = 120  # or more, to keep to this many
MOST_ATOMS = 400  # of the change in one step, before they are pooled
NARROW_CELLS = 64  # across the lower half of a whole-number capacity that varies little
FULL_MIRROR = 16  # nodes below 0, where a copy stands between stages, that are as fine as those above it
MOST_SHIFTS = 4  # capacities that reach further, each of which gets a copy of the grid
MOST_LATTICE_PARTS = 100  # of the least amount, in a step common to all; a finer lattice is as good as none
MOST_DENSE_UNKNOWNS = 1800  # beyond this, block elimination is faster than one dense system

# Sampling. Each of these trades speed where the guide is right against variance where it is wrong.
DEFENSIVE_SHARE = 0.01  # of every proposal is the true law; also in kernels/walk/chain.h
STREAMS_DEFENSIVE_SHARE = 0.1  # in its place for a pmf of several streams, where a hit may need it for every draw
BEHIND_SHARE = 0.2  # of a proposal for atoms is made for the worst place within the node
PMF_SHARE = 0.25  # of the later steps' part of a pmf is what its guide counts, so the guide's answer may be this low
IMPORTANCE_FLOOR = 0.1  # of the answer: the least importance of a path that is still alive
WINDOW_RATIO = 4  # the weight window's half-width; this and the next two are also in kernels/walk/window.h
LEAST_SURVIVAL = 0.125  # of one roulette, so that one misjudged state cannot hide a path
MAX_SPLITS = 32
PILOT_STEPS = 4e5  # in a first round: where paths are short, a larger one costs little and meets more of them
PILOT_RANGE = (600, 16_384)
SUM_PILOT = 4096
UNSEEN_SHARE = 0.0075  # of a first round's total is what one path not yet met may score; ±1% then takes 1.5 such rounds
CRUDE_WINDOW = 4096  # slots between the two copies: more wastes less on their meeting, fewer gives more replications

# The rare events that a crude interval allows for. Allowing for rarer ones makes every run longer.
CRUDE_PILOT = 512
CRUDE_MEETINGS = 30  # what the first round meets this often shows in its variance
CRUDE_LEFT = 1e-3  # the largest are passed over while they add under this share of what single events add,
CRUDE_LEAST = 1e-9  # or under this much in all, which no crude run resolves
CRUDE_UNSEEN = 1.5  # times the largest effect: two standard errors then allow for three such events

# A pmf at a level that values of at least this chance cannot reach needs this many paths for each rarer one.
COMMON_VALUE, PATHS_PER_RARE_RESIDUE, MOST_RESIDUE_PATHS = 1e-3, 300, 1e8
RARE_HIT = 1e-4  # so does one that the guide finds this seldom in a crossing, for each hit; it counts about a quarter
UNRESOLVED_DECADES = 40  # of a lower tail beyond its table: enough for the least answer that is trusted
SHALLOW_ANSWER = 1e-8  # above this, no answer feels the tables' error in the chance of a very small capacity

# Within a phase of ages a holding time survives only by its own chance.
STEEP_PHASE = 0.03  # phases are cut to keep that chance above this, as far as their number allows
PATHS_PER_SURVIVAL = 10  # where it is lower, a run needs this many paths over that chance,
BLIND_PHASE = 1e-4  # and below this the guide's estimate of what longer spells add is doubt
LEAST_SPELLS = 1e-3  # of the answer: spells rarer than this need no more paths
HIDDEN_SPELLS = 1e3  # no interval is trusted if blind spells are this many times likelier than the guide has them,
WIDEST_AGES = 8  # or if a phase of a long-tailed holding time spans a wider ratio of ages

# The overshoot score is taken when its first step is within these multiples of the answer, the rest under the third...
OVERSHOOT_FIRST = (0.2, 4)
OVERSHOOT_REST = 3
OVERSHOOT_INDEX = 2.5  # ...and always for tails this heavy, where time above the level has a large variance
OVERSHOOT_HEADROOM = 30  # never if a true buffer is fewer steps above the level: its loss term is then the noisier
DESCENT_SHARE = 1 / 8  # of the other copy's score during a descent is noise that the guide should chase

# Where the tail is left to a passage that leaps, which takes one to five seconds to 1% whatever its paths' length.
MOST_WORK = 200  # steps of a long path times the relative variance of a score; this much takes about two seconds
LEAST_VARIANCE = 0.1  # times the share of the paths that are long: what the fewest replications cost, in those units
TERM_WORK = 0.03  # of a term of a geometric sum, in the same
MOST_DOUBT = 3e-3  # of the answer
LONG_GAP, LONG_GAPS_SHARE = 100, 0.02  # gaps over the level and this many typical ones give this share of the drift

# The ceiling that stands in for an infinite buffer. A higher one has less bias and longer paths.
CEILING_BIAS = 3e-4  # of the answer, at most
FIRST_HEADROOM = 200  # above the level, in mean undershoots; and at least the level itself
HEADROOM_GROWTH = 16  # at most, after the first trial; its square after the second, and so on
CEILING_TRIALS = 6

# Paths that are not sought out. If the first step gives all but a small share of the answer, that share is doubt.
UNSOUGHT_SHARE = 1e-3  # at most; and at most UNSOUGHT_PER_STEP times the steps of such a path
UNSOUGHT_PER_STEP = 2e-9
LONGEST_PATH = 3e7  # steps; beyond this any share under a half is left as doubt, since no run could sample it
CRUDE_REACH = 1000  # times the level: crude sampling is not trusted to meet rare arrivals that are larger

# Small steps as a drift. A higher cutoff has more bias and shorter paths.
DRIFT_BIAS = 1.5e-3  # of the answer, at most
SHORTEST_POOLED_PATH = 2000  # steps of a descent from the level, below which all steps are simulated
HIGHEST_CUTOFF = 0.01  # of the level
LEAST_SAVING = 8  # times fewer steps, for the bias to be worth it
MOST_POOLED = 16  # distinct laws, each of which becomes a phase

# The tail as a passage without a deadline. A higher cap or buffer has less bias and a larger mesh.
DUAL_HORIZONS = (1e3, 1e5, 1e7)  # of its guide, in crossings of the buffer: the first at which the mesh stands still
DUAL_HEADROOM = 8  # the least cap and buffer, in levels
DEEPEST_DUAL, LARGEST_DUAL = 1e40, 1e44  # the most, in typical arrivals and outright: leaps take sixth powers
DUAL_ALLOWANCE = 3  # times the first-order bias; together they are kept under CEILING_BIAS
DUAL_MISMATCH = 1.5  # at most, between the answers on the passage's mesh and on the walk's grid
MOST_UNEVEN = 0.25  # of the time spent at each depth beyond a cap, for the first order to hold
