"""The constants of the estimator for fractional Brownian motion."""

TRUNCATION = 1e-4  # of the answer, at most, lies beyond the horizon; it is added to the doubt
MAX_HORIZON = 2**21  # slots; one path of this length takes about 200 MB
COMMON_CHANCE = 0.3  # where an overloaded queue is above the level this often at one time, no path is conditioned
SETTLED_STEPS = 256  # of a path that is all but sure to end above the level; longer ones take several slots at a step
CONDITIONINGS = 6  # of each path of noise, stratified in the overshoot: they cost less than the noise does
BARRIER_SLACK = 0.7  # mean overshoots below the level: a lower barrier steadies the count of times, and wastes paths
PILOT_SLOTS = 4e6  # in a first round
PILOT_RANGE = (200, 4096)
