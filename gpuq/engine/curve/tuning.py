"""The constants of the search along a curve. Widths are in ln(level), and heights in ln(value)."""

# Where the next level goes. These cost only time.
GLANCE = 0.5  # the precision of a first look, which ends after a few rounds even if its interval is not yet trusted
TRUSTED = 0.45  # of a level that an answer rests on, so that it has a full first round and is trusted
REFINEMENT = 3  # at most this many times more precise in one step, so that little is spent on a level that is left
FINEST = 0.01  # times rtol: a curve that lies this close to the target over a range of levels leaves a wide interval
LONGEST_STEP = 16  # times the last level, since a level that is far too high may have very long paths
PATIENT_RANGE = 1e7  # once the levels span more than this ratio, steps grow with the excess
STEADY_SLOPES = 1.25  # two slopes within this ratio show a power law, which may be followed further
CLIFF_SLOPES = 3  # beyond this ratio interpolation is no guide, and a gap is halved
MOST_LEVELS = 400  # for each target
HIGHEST_LEVEL = 1e90

# A test takes this many half-widths, since on a stair many levels test the same value, and a miss is a whole step.
TEST_MARGIN = 1.5

# A quantile between two levels that tests put on either side of it. All in multiples of rtol.
BRACKET = 1.9  # their distance; it must be under 2
CENTRED = 0.4  # the quantile is located this well before they are chosen; less: they are cheaper to test

# A quantile of a law with a density, from one level and the slopes to a flank on either side. The interval holds if
# the curve bends one way between the flanks.
FLANK_WIDTH, FLANK_HEIGHT = 0.2, 0.8  # they are put this far off, at most; further: cheaper, but the slopes differ more
WIDEST_FLANK, HIGHEST_FLANK = 0.35, 3  # none further off is used
FLANK_NOISE = 0.12  # of its height
NEAR_CENTRE = 1.5  # times rtol: a level further from the quantile gives way to a new one

# A shortfall, by quadrature between the levels.
CELLS_PER_GAP = 128
JUMP_FACTOR = 3  # times the area between a gap's two parabolas: this bounds the error from a small jump within it
RESOLVED_BEND = 1.0  # where a slope changes the height by more across a gap, only monotony bounds the curve
# Of rtol; less: more levels. With a density the gaps' errors have one sign and bias the estimate, so they get less.
QUADRATURE_SHARE, SMOOTH_QUADRATURE_SHARE = 0.3, 0.08
GRADING = 4  # a gap this many times as wide as its neighbour is split, since it magnifies that one's noise
# Levels go on until the tail is this many times the chance. A rarer cause matters only at a million times the size.
SOUGHT_DEPTH = 1e-9
LEAST_DEPTH = 1e-6  # no answer is trusted short of it
BEYOND_PLATEAU = 0.1  # nor short of this share of the least chance at which one of the model's laws is nearly flat
LEAST_TAIL = 1e-40  # the estimators give out below 1e-50
UNTRUSTED_WEIGHT = 1e-3  # a level that is not trusted spoils the answer if it carries more of it

# Shards and fixed work choose their levels from a sample of their own, whatever the seed.
SHARED_SEED = 0x6C6576656C73
PILOT_RTOL_SCALE = 0.1  # its rtol is at most the root of this times the final one; a looser one misplaces the levels
PILOT_MARGIN = 0.6  # the main sample aims at this share of the noise that the pilot found enough
FIXED_RTOL = (3, 1e-3, 0.1)  # the first over the root of the replications, within the other two
