"""From moments to an interval, and to a judgement of whether it can be trusted."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from gpuq.results.moments import Moments
from gpuq.results.state import Cell

# The variance gains one imagined score this many times the mean: the "rule of three" for outcomes not yet seen.
_UNSEEN_SCORE = 1.5
_FEWEST_HITS = 30
_MOST_VARIANCE_OF_VARIANCE = 0.05
_MODEST_SCORE = 5  # times the mean; for importance sampling, also any score below this share of the sum:
_MODEST_SHARE = 0.02
SMALLEST = 1e-50  # the tables of the laws end at 1e-70


@dataclass(frozen=True)
class Interval:
    estimate: float
    stderr: float
    low: float
    high: float
    distrust: str = ""  # why it cannot be trusted, if so
    # The squared relative half-width is about per_count / n + per_square / n^2 + lasting.
    per_count: float = math.inf
    per_square: float = 0.0
    lasting: float = 0.0

    @property
    def relative_half_width(self) -> float:
        width = (self.high - self.low) / 2
        return width / self.estimate if self.estimate > 0 else math.inf if width else 0.0

    def needs(self, rtol: float) -> float:
        """The replications that should reach `rtol`, or come as near as more of them can."""
        room = max(rtol**2 - self.lasting, self.lasting / 8)
        return (self.per_count + math.sqrt(self.per_count**2 + 4 * room * self.per_square)) / (2 * room)


def student_quantile(degrees: int, probability: float) -> float:
    if degrees < 1000 or probability > 0.9995:
        from scipy.special import stdtrit

        return float(stdtrit(degrees, probability))
    z = NormalDist().inv_cdf(probability)  # Fisher's series is good to 1e-7 here, and spares a short run SciPy's import
    return z + (z**3 + z) / (4 * degrees) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * degrees**2)


def interval(cell: Cell, moments: Moments, confidence: float, ceiling: float) -> Interval:
    """`ceiling` is the most that the measure can be."""
    if not math.isnan(cell.certain):
        return Interval(cell.certain, 0.0, cell.certain, cell.certain, per_count=0.0)
    n = moments.count
    if n < 2 or moments.mean <= 0 or moments.divisor_mean <= 0:
        reason = "no replication finished in time" if n < 2 else "too few replications reached the level"
        return Interval(0.0 if n else math.nan, math.nan, 0.0, ceiling, cell.caveat or reason)

    ratio, scale = moments.mean / moments.divisor_mean, moments.unit / moments.divisor_mean
    spread = max(moments.square - 2 * ratio * moments.cross + ratio**2 * moments.divisor_square, 0)
    unseen = (_UNSEEN_SCORE * moments.mean) ** 2
    # Where rare but modest scores carry the variance, it is uncertain only by a bounded factor: widen for that.
    uncertainty = max(moments.fourth / (moments.square + unseen) ** 2 - 1 / n - _MOST_VARIANCE_OF_VARIANCE, 0)
    spread *= 1 + 6 * uncertainty
    estimate = ratio * moments.unit
    stderr = math.hypot(scale * math.sqrt((spread + unseen) / (n * (n - 1))), cell.doubt)
    quantile = student_quantile(n - 1, (1 + confidence) / 2)
    # Skewed scores miss on one side; Johnson's (1978) correction moves the interval that way.
    lean = moments.cube / (max(spread, moments.square) + unseen) * (2 * quantile**2 + 1) / (6 * n)
    centre = estimate + max(min(scale * lean, stderr), -stderr)
    low, high = (min(max(centre + side * quantile * stderr, 0), ceiling) for side in (-1, 1))

    distrust = cell.caveat
    if estimate < SMALLEST:
        distrust = distrust or f"the value is below {SMALLEST:g}, where the tables of the laws give out"
    elif n < cell.minimum:
        distrust = distrust or f"{n:,} replications are too few; this estimator needs {cell.minimum:,}"
    elif moments.hits < _FEWEST_HITS:
        distrust = distrust or f"only {moments.hits} replications reached the level"
    elif (
        uncertainty
        and moments.fourth > (max(_MODEST_SCORE, _MODEST_SHARE * n * (cell.method != "crude")) * moments.mean) ** 4
    ):
        distrust = distrust or "a few replications carry most of the variance, so the variance itself is uncertain"
    relative = (quantile / moments.mean) ** 2
    shape = (relative * spread / n, relative * unseen, (quantile * cell.doubt / estimate) ** 2)
    return Interval(
        min(estimate, ceiling), stderr, min(low, estimate), max(high, min(estimate, ceiling)), distrust, *shape
    )
