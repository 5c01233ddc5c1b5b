"""From moments to an interval, and to a judgement of whether it can be trusted."""

import math
from dataclasses import dataclass, replace

from gpuq.results.moments import Moments
from gpuq.results.state import Cell

# The variance gains one imagined score this many times the mean: the "rule of three" for outcomes not yet seen.
_UNSEEN_SCORE = 1.5
_MOST_UNSEEN = 1e100  # keeps its square finite
_FEWEST_HITS = 30
_MOST_VARIANCE_OF_VARIANCE = 0.05
_MODEST_SCORE = 5  # times the mean; for importance sampling, also any score below this share of the sum:
_MODEST_SHARE = 0.02
_BOUND_SIGMAS = 6  # an interval is clearly under a lower bound at this many standard errors
_BOUND_ROUNDING = 1e-4  # relative; bounds come from quadrature and tables
_MOST_ALLOWANCE = 0.8  # of rtol; reaching rtol then takes 25 times the work
_AGREEING_SIGMAS = 2.6  # two sound estimates are further apart once in a hundred times
SMALLEST = 1e-50  # the tables of the laws end at 1e-70


@dataclass(frozen=True)
class Interval:
    estimate: float
    stderr: float
    low: float
    high: float
    distrust: str = ""  # why it cannot be trusted, if so
    # The relative half-width is about sqrt(per_count / n + per_square / n^2) + lasting.
    per_count: float = math.inf
    per_square: float = 0.0
    lasting: float = 0.0
    disputed: bool = False  # by the work of an earlier plan

    @property
    def relative_half_width(self) -> float:
        width = (self.high - self.low) / 2
        return width / self.estimate if self.estimate > 0 else math.inf if width else 0.0

    def out_of_reach(self, rtol: float) -> bool:
        """Whether the allowance, which no work shrinks, leaves too little of `rtol`."""
        return self.lasting > _MOST_ALLOWANCE * rtol

    def needs(self, rtol: float) -> float:
        """The replications that should reach `rtol`, or, if it is out of reach, make sampling the lesser error."""
        room = (max(_MOST_ALLOWANCE * rtol, self.lasting / 2) if self.out_of_reach(rtol) else rtol - self.lasting) ** 2
        return (self.per_count + math.sqrt(self.per_count**2 + 4 * room * self.per_square)) / (2 * room)


def student_quantile(degrees: int, probability: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees, probability))


def interval(cell: Cell, moments: Moments, confidence: float, ceiling: float) -> Interval:
    """`ceiling` is the most that the measure can be.

    Earlier plans may be biased by any amount, whatever their variance, and no interval that leans on them could then
    keep its confidence. So those that agree are pooled into the estimate, with at most half the weight, but the
    interval and its trust are those of the cell's own plan.
    """
    own = _of_one_plan(cell, moments, confidence, ceiling)
    others = [_of_one_plan(old, old.moments, confidence, ceiling) for old in cell.earlier]
    if others and not (cell.method and (moments.count or cell.caveat or own.stderr == 0)):
        return replace(others[0], distrust="this is from an earlier plan, and the present one has not yet run")
    sound = [other for other in others if not other.distrust]
    if own.distrust or not sound or own.stderr == 0:
        return own
    agreeing = [
        o for o in sound if abs(o.estimate - own.estimate) <= _AGREEING_SIGMAS * math.hypot(o.stderr, own.stderr)
    ]
    weights = [(own.stderr / other.stderr) ** 2 for other in agreeing]
    pull = sum(weight * (other.estimate - own.estimate) for weight, other in zip(weights, agreeing, strict=True))
    pooled = own.estimate + pull / (sum(weights) + max(sum(weights), 1))
    return replace(own, estimate=min(max(pooled, own.low), own.high), disputed=len(agreeing) < len(sound))


def _of_one_plan(cell: Cell, moments: Moments, confidence: float, ceiling: float) -> Interval:
    if not cell.is_hazard:
        return _of_mean(cell, moments, confidence, ceiling)
    hazard = _of_mean(cell, moments, confidence, math.inf)
    estimate, low, high = (-math.expm1(-value) for value in (hazard.estimate, hazard.low, hazard.high))
    # The slope of 1 - exp(-H) at the interval's low end, where it is steepest; and that in relative terms.
    slope = math.exp(-hazard.low)
    gain = min(slope * hazard.estimate / estimate, 1) if estimate > 0 else 1.0
    shape = hazard.per_count * gain**2, hazard.per_square * gain**2, hazard.lasting * gain
    return Interval(estimate, slope * hazard.stderr, low, high, hazard.distrust, *shape)


def _of_mean(cell: Cell, moments: Moments, confidence: float, ceiling: float) -> Interval:
    if not math.isnan(cell.certain):
        return Interval(cell.certain, 0.0, cell.certain, cell.certain, per_count=0.0)
    n = moments.count
    if n < 2 or moments.mean <= 0 or moments.divisor_mean <= 0:
        reason = "no replication finished in time" if n < 2 else "too few replications reached the level"
        return Interval(0.0 if n else math.nan, math.nan, 0.0, ceiling, cell.caveat or reason)

    ratio, scale = moments.mean / moments.divisor_mean, moments.unit / moments.divisor_mean
    spread = max(moments.square - 2 * ratio * moments.cross + ratio**2 * moments.divisor_square, 0)
    unseen = (_UNSEEN_SCORE * moments.mean) ** 2
    possible = min(cell.largest_score / moments.unit, _MOST_UNSEEN * moments.mean) ** 2
    # Where rare but modest scores carry the variance, it is uncertain only by a bounded factor: widen for that.
    uncertainty = max(moments.fourth / (moments.square + unseen) ** 2 - 1 / n - _MOST_VARIANCE_OF_VARIANCE, 0)
    spread *= 1 + 6 * uncertainty
    estimate = ratio * moments.unit
    doubt = cell.allowance(estimate)
    stderr = scale * math.sqrt((spread + max(unseen, possible)) / (n * (n - 1)))
    quantile = student_quantile(n - 1, (1 + confidence) / 2)
    # Skewed scores miss on one side; Johnson's (1978) correction moves the interval that way.
    lean = moments.cube / (max(spread, moments.square) + unseen) * (2 * quantile**2 + 1) / (6 * n)
    # Beyond the ceiling it would leave a sliver that looks far more precise than the sample is.
    centre = min(estimate + max(min(scale * lean, stderr), -stderr), ceiling)
    low, high = (min(max(centre + side * (quantile * stderr + doubt), 0), ceiling) for side in (-1, 1))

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
    elif max(centre, estimate) + _BOUND_SIGMAS * stderr + doubt < cell.lower_bound * (1 - _BOUND_ROUNDING):
        distrust = (
            distrust or f"the answer is proven to be at least {cell.lower_bound:.4g}, so the sample missed a part"
        )
    relative = (quantile / moments.mean) ** 2
    shape = (relative * spread / n, relative * max(unseen, possible), doubt / estimate)
    stderr = math.hypot(stderr, doubt)
    return Interval(
        min(estimate, ceiling), stderr, min(low, estimate), max(high, min(estimate, ceiling)), distrust, *shape
    )
