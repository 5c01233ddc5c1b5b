"""Plans the guided walk: pools small steps, sets the ceiling, and chooses the score and its guide."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuq.estimators.plan import Plan
from gpuq.estimators.walk import tuning
from gpuq.estimators.walk.ceiling import ceiling_bias, descent_error
from gpuq.estimators.walk.grid import Grid, unresolved_capacities
from gpuq.estimators.walk.guide import Guide, crossing_rate, first_score
from gpuq.estimators.walk.pooling import poolings
from gpuq.estimators.walk.proposals import Proposals
from gpuq.estimators.walk.score import WalkScore, overshoot_applies, overshoot_score, plain_score
from gpuq.estimators.walk.setup import NO_BUFFER, Setup
from gpuq.estimators.walk.tuning import TINY
from gpuq.estimators.walk.unit_lattice import on_unit_lattice

Leaping = Callable[[float], Plan | None]  # from a rough tail, another plan for it; asked for where the walk is slow


@dataclass(frozen=True)
class _Solved:
    """A question as the grid sees it, with the plain score."""

    guide: Guide
    size: float  # of the mean score
    answer: float  # that, over the mean divisor
    bias: float = 0.0

    @property
    def tail(self) -> float:
        """The answer, if that is a tail. From a full buffer the later steps take from the first, though sizes add."""
        grid = self.guide.grid
        return 2 * first_score(grid, plain_score(grid.setup)) - self.answer if grid.setup.start else self.answer


@dataclass(frozen=True)
class _Costed:
    plan: Plan
    steps: float  # of the long paths that it seeks out
    work: float


def guided_plan(setup: Setup, lower_bound: float = 0.0, leaping: Leaping | None = None) -> Plan:
    lower_bound = max(lower_bound, setup.lower_bound())
    setup, unit = on_unit_lattice(setup.without_offset())
    solved = _solve(setup)
    undone = _undoes_descents(setup)
    if leaping and undone and (other := leaping(solved.tail)):
        return _with_least_capacities(other, solved)
    walk = _plan(solved)
    if walk.steps > tuning.SHORTEST_POOLED_PATH:
        walk = _pooled_plan(setup, solved) or walk
    plan = walk.plan
    slow = walk.work > tuning.MOST_WORK or plan.doubt > tuning.MOST_DOUBT * solved.answer
    if leaping and slow and not undone and (other := leaping(solved.tail)):
        return _with_least_capacities(other, solved)
    least, caveat = _paths_for_one_content(solved) if setup.measure == "pmf" else (0.0, "")
    least, caveat = max(least, _paths_for_long_spells(setup, solved.answer)), caveat or setup.caveat
    plan = _with_least_capacities(replace(plan, doubt=plan.doubt + _beyond_blind_phases(solved)), solved)
    pilot = max(plan.pilot, int(least)) if not caveat else plan.pilot
    minimum, cutoff = max(plan.minimum, int(least)), unit * plan.cutoff
    return replace(plan, lower_bound=lower_bound, caveat=caveat, pilot=pilot, minimum=minimum, cutoff=cutoff)


def _undoes_descents(setup: Setup) -> bool:
    """Whether much of the drift is from gaps that undo a climb to the level at once, and so score widely."""
    if not setup.paired or not abs(setup.drift) < 1e100:
        return False
    scale, gaps = -setup.stages[0].scale, setup.stages[0].laws[0]
    low, high = max(abs(setup.level - setup.start), tuning.LONG_GAP * setup.drain), min(setup.buffer, NO_BUFFER)
    drained = scale * (gaps.stop_loss_at(low / scale) - gaps.stop_loss_at(high / scale))
    return drained > tuning.LONG_GAPS_SHARE * abs(setup.drift)


def _paths_for_one_content(solved: _Solved) -> tuple[float, str]:
    """And a caveat, if that is too many. No proposal knows just where the copy that trails is, so it hits by luck."""
    grid = solved.guide.grid
    hits = solved.size / max(crossing_rate(grid), TINY)
    chances = _residue_chance(grid.setup), hits if hits < tuning.RARE_HIT else 1.0
    for_residue, for_hit = (min(tuning.PATHS_PER_RARE_RESIDUE / chance, 1e18) for chance in chances)
    caveat = ""
    if for_residue > tuning.MOST_RESIDUE_PATHS:
        caveat = "the common values share a factor that rare ones lack, and the estimator cannot aim at one residue"
    elif for_hit > tuning.MOST_RESIDUE_PATHS:
        caveat = "next to all paths that pass this content step over it, and the estimator cannot aim at the rest"
    return max(for_residue, for_hit), caveat


def _with_least_capacities(plan: Plan, solved: _Solved) -> Plan:
    """Allows for what the answer may owe to capacities so small that the tables do not resolve their chance."""
    grid, setup = solved.guide.grid, solved.guide.grid.setup
    if not setup.paired or solved.answer > tuning.SHALLOW_ANSWER * setup.factor * _unit(setup):
        return plan
    if -setup.stages[0].scale * np.ptp(unresolved_capacities(setup)[0]) < grid.widths[0] / 4:
        return plan
    return replace(plan, doubt=plan.doubt + abs(_solve_again(replace(setup, extrapolates=True)).answer - solved.answer))


def _unit(setup: Setup) -> float:
    """Of the answer, apart from its factor."""
    return setup.step if setup.measure == "loss" else 1.0


def _solve_again(setup: Setup) -> _Solved:
    """Under the ceiling that it already has, if any."""
    return _solve_under_ceiling(setup) if setup.ceiling else _solve(setup)


def _paths_for_long_spells(setup: Setup, answer: float) -> float:
    """Enough that some outlast each steep phase of ages, if spells that long are not too rare to matter."""
    rarest = tuning.LEAST_SPELLS * answer / (setup.factor * _unit(setup))
    chances = [
        chance
        for chain in setup.chains
        for law, age, chance in zip(chain.laws, chain.end_age, chain.survival, strict=True)
        if law and tuning.BLIND_PHASE <= chance < tuning.STEEP_PHASE and law.excess.sf(age) > rarest
    ]
    return tuning.PATHS_PER_SURVIVAL / min(chances, default=math.inf)


def _beyond_blind_phases(solved: _Solved) -> float:
    """What the answer owes to spells that outlast a phase which next to no path survives."""
    setup = solved.guide.grid.setup
    blind = [chain.survival < tuning.BLIND_PHASE for chain in setup.chains]
    if not any(own.any() for own in blind):
        return 0.0
    cut = replace(setup, chains=tuple(chain.ending_in(own) for chain, own in zip(setup.chains, blind, strict=True)))
    return abs(solved.answer - _solve_again(cut).answer)


def _residue_chance(setup: Setup) -> float:
    """If the common steps share a factor, the chance of one that lacks it; else 1. The guide is blind to residues."""
    parts = [[(law, share * law.quadrature[1]) for law, share in setup.shares(stage)] for stage in setup.stages]
    span, offset, steps = 0, 0, []
    for stage, own in zip(setup.stages, parts, strict=True):
        values = np.rint(np.concatenate([law.quadrature[0] for law, _ in own]).clip(0, 2**53)).astype(np.int64)
        values, position = np.unique(values, return_inverse=True)
        masses = np.bincount(position, np.concatenate([masses for _, masses in own]))
        common = values[masses >= min(tuning.COMMON_VALUE, masses.max())]
        span, offset = math.gcd(span, *(common - common[0]).tolist()), offset + round(stage.scale) * int(common[0])
        steps.append((values - common[0], masses))
    span = math.gcd(span, offset)
    return sum(float(masses[values % max(span, 1) != 0].sum()) for values, masses in steps) or 1.0


def _solve(setup: Setup, headroom: float = 0.0) -> _Solved:
    if not setup.paired or math.isfinite(setup.buffer):
        grid, score = Grid(setup), plain_score(setup)
        (guide,) = Guide.of(grid, [score])
        size = _mean(guide, score)
        return _Solved(guide, size, size)
    headroom = max(headroom, setup.level, 8 * max(setup.step, setup.drain))
    headroom = max(headroom, tuning.FIRST_HEADROOM * min(descent_error(setup, headroom)[0], 8 * setup.drain))
    for trial in range(tuning.CEILING_TRIALS):
        solved = _solve_under_ceiling(replace(setup, buffer=setup.level + _whole(headroom), ceiling=True))
        excess = solved.bias / (tuning.CEILING_BIAS * solved.answer)
        if excess <= 1:
            break
        # The bias falls as about 1 / headroom; more slowly with heavy-tailed gaps, and often far faster.
        headroom *= min(1.5 * excess**1.25, tuning.HEADROOM_GROWTH ** (trial + 1))
    return solved


def _whole(amount: float) -> float:
    """Rounded up to three digits, and to a whole number if it is large enough to be on a lattice."""
    rounded = float(f"{1.005 * amount:.3g}")
    return float(math.ceil(rounded)) if rounded > 1 else rounded


def _solve_under_ceiling(setup: Setup) -> _Solved:
    grid, score = Grid(setup), plain_score(setup)
    halfway = replace(setup, measure="tail", nominal_level=(setup.level + setup.buffer) / 2, factor=1.0)
    scores = [plain_score(replace(part, ceiling=False)) for part in (halfway, replace(halfway, measure="loss"), setup)]
    guides = Guide.of(grid, scores)
    high, lost, below = (_mean(guide, part) for guide, part in zip(guides, scores, strict=True))
    size, spilt = below + score.loss * lost, lost / setup.drift
    answer = size / (1 + spilt)
    guide = guides[2].plus(abs(_residual(score, answer).loss), guides[1])
    return _Solved(guide, size, answer, ceiling_bias(setup, answer, min(high, 1), spilt, guides[1].by_first_phase()))


def _mean(guide: Guide, score: WalkScore) -> float:
    """Of a score that rises with the content; for any other, of its size."""
    constant = abs(score.loss) * float(guide.grid.setup.initial @ guide.grid.setup.clipped_work)
    return max(constant + first_score(guide.grid, score) + guide.after_first_step(), TINY)


def _residual(score: WalkScore, answer: float) -> WalkScore:
    """The score less the answer times the divisor. Its variance is that of the ratio, so it is what steers."""
    return replace(score, loss=score.loss - answer * score.divisor)


def _plan(solved: _Solved) -> _Costed:
    guide, size, grid = solved.guide, solved.size, solved.guide.grid
    setup = grid.setup
    score = plain_score(setup)
    stays_above = setup.ceiling or setup.buffer - setup.level > tuning.OVERSHOOT_HEADROOM * max(setup.drift, setup.step)
    if overshoot_applies(setup) and setup.level > 0 and stays_above:
        other = overshoot_score(setup, min(solved.answer / setup.factor, 1))
        heavy = setup.tail_index <= tuning.OVERSHOOT_INDEX and setup.ceiling and setup.independent
        low, high = tuning.OVERSHOOT_FIRST
        if heavy or low * size < first_score(grid, other) < high * size:
            (other_guide,) = Guide.of(grid, [_residual(other, solved.answer)])
            if heavy or other_guide.after_first_step() < tuning.OVERSHOOT_REST * size:
                score, guide = other, other_guide
    first, rest = first_score(grid, score), guide.after_first_step()

    doubt, path = solved.bias, setup.level / setup.drift if setup.paired and setup.drift > 0 else 0.0
    sought, share = path, min(tuning.UNSOUGHT_PER_STEP * path, tuning.UNSOUGHT_SHARE)
    if rest < first * (0.5 if path > tuning.LONGEST_PATH else share):
        sought *= rest > first * share
        guide, doubt, rest = Guide(grid, None, None), doubt + rest * solved.answer / size, 0.0
    guide = replace(guide, floor=max(tuning.IMPORTANCE_FLOOR * size, TINY))
    proposals = Proposals(guide, _residual(score, solved.answer))
    kernel = proposals.kernel(score, max(guide.after_first_step(), size / 4, TINY))
    steps = 20 + min(rest / kernel.window_centre, 1) * min(path or math.inf, 100 * setup.level / setup.step)
    pilot = int(np.clip(tuning.PILOT_STEPS / steps, *tuning.PILOT_RANGE)) if setup.paired else tuning.SUM_PILOT
    doubt += solved.answer * proposals.unresolved_share(kernel) + setup.unresolved_chance(solved.answer)
    # Where the guide is far too high, roulette ends the paths that carry the answer, and a survivor scores this much.
    # And atoms or a true buffer can make nearly all scores alike, so that their variance says nothing of rare paths.
    smooth = all(law.is_spread for law in setup.stages[-1].laws) and (setup.ceiling or not setup.paired)
    unseen = (not smooth) * tuning.UNSEEN_SHARE * pilot / (tuning.PMF_SHARE if setup.measure == "pmf" else 1)
    largest = max(kernel.window_centre / size, unseen) * solved.answer
    plan = Plan("importance", kernel, pilot=pilot, doubt=doubt, largest_score=largest)
    return _Costed(plan, sought, _work(solved, rest / size))


def _work(solved: _Solved, later: float) -> float:
    """The steps of a long path times about the relative variance of a score. `later` is the share after the first."""
    setup, top = solved.guide.grid.setup, solved.guide.grid.top
    steps = setup.crossing_steps(top)
    if not setup.paired:  # a count as rare as the answer is the most that can matter
        most_terms = max(-math.log(solved.answer), 1) / (1 - float(setup.matrix[0, 0]))
        return min(steps, most_terms) * tuning.TERM_WORK
    steps *= min(max(abs(setup.level - setup.start), setup.step) / top, 1)  # a return from the level to the start
    return steps * max(later**2, min(later, 1) * tuning.LEAST_VARIANCE)


def _pooled_plan(setup: Setup, exact: _Solved) -> _Costed | None:
    """With the highest cutoff whose bias is small enough, if there is one."""
    hazard, reach, answer, limited = math.nan, 0.1 * setup.level, exact.answer, exact.guide.grid.setup
    for pooling in poolings(setup):
        if math.isnan(hazard):  # the mean over the last tenth below the level, and no less than one big jump gives
            lower = _solve_under_ceiling(replace(limited, nominal_level=setup.level - reach)).answer
            work = [max(setup.work_above(height), TINY) for height in (setup.level - reach, setup.level)]
            one_jump = math.log(work[0] / work[1]) / reach
            hazard = max(math.log(lower / answer) / reach, one_jump)
        near = [setup.work_above(max(setup.level - gap, 0)) for gap in (pooling.shift, 0)]
        at_cap = (near[0] - near[1]) / (setup.drift * answer / setup.factor)  # the hazard soars just under a cap
        bias = max(hazard * pooling.shift, at_cap) + math.exp(-pooling.decay * 5 * reach) / answer
        if bias < tuning.DRIFT_BIAS:
            solved = _solve(pooling.pooled(), limited.buffer - setup.level)
            walk = _plan(solved)
            doubt = walk.plan.doubt + bias * solved.answer
            return replace(walk, plan=replace(walk.plan, doubt=doubt, cutoff=pooling.cutoff))
    return None
