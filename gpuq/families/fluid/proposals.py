"""Chooses the proposals for each horizon."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.coarsening import Sensitivity, Stage, coarse_stage, exact_stage
from gpuq.families.fluid.goal import Goal, Target
from gpuq.families.fluid.outlook import NEVER, Band, Outlook
from gpuq.families.fluid.planting import Planting, plan_planting
from gpuq.families.fluid.survey import Survey, TimeGrid
from gpuq.families.fluid.tilting import Tilts, cell_ratio, tilted_moves

UNTILTED = -1
_UNRESOLVED = 1e-8  # a bound this far under the planted chance misses a period too rare for the tilts' tables
_NEGLIGIBLE = 1e-25  # a bound below this need not be tightened
_STEEPEST = 60  # theta * input needed, at an answer near 1e-13
_MOST_SOLVED_EVENTS = 1e9  # the renewal equation loses its digits on longer horizons


@dataclass(frozen=True, eq=False)
class Proposal:
    outlook: Outlook
    planting: Planting | None  # without one, long periods are drawn like any others
    columns: Array  # of the tilts, by the gap that planting leaves
    log_density: Array  # by that gap, for a path whose short periods bring just their mean
    importance: float = 0.0
    unplanted_share: float = 1.0  # of its draws
    is_guard: bool = False  # drawn only in case the others miss a route
    late: float = 0.0  # over a window: it answers for what a queue counts that starts empty this far back
    corrects: bool = False  # only for how that differs from a later start

    @property
    def horizon(self) -> float:
        return self.outlook.target.horizon

    @property
    def band(self) -> Band | None:
        return self.outlook.band if self.planting and self.planting.groups else None


def natural(outlook: Outlook, importance: float) -> Proposal:
    return Proposal(outlook, None, np.array([UNTILTED]), np.zeros(1), importance)


class Horizon(NamedTuple):
    """What is known of one target."""

    outlook: Outlook
    chance: float  # that the input reaches it: an estimate that errs on the high side
    bound: float  # the same, for any passage since the horizon before
    planted: tuple[Proposal, ...]  # the strict and the loose, with their chances as importance
    tilted: Proposal | None = None  # with Chernoff's bound as importance
    repeats: bool = False
    near_miss: Proposal | None = None  # a tilt that aims a little lower, with its bound as importance

    @property
    def unplanted(self) -> float:
        """The part of the chance that has no long period."""
        return self.chance * (self.planted[0].unplanted_share if self.planted else 1)


def _planted(outlook: Outlook, planting: Planting, log_rest: Array, columns: Array, cumulant: Array) -> Proposal:
    log_density = log_rest - np.append(cumulant, 0)[columns] - math.log(planting.chance)
    none = math.exp(log_rest[-1]) * math.prod(group.weights[0, 0] for group in planting.groups) / planting.chance
    return Proposal(outlook, planting, columns, log_density, planting.chance * outlook.undecided, none)


def untilted(outlook: Outlook) -> Horizon:
    planted = tuple(
        _planted(outlook, planting, np.log(outlook.rest(gaps)), np.full(len(gaps), UNTILTED), np.empty(0))
        for planting, gaps in ((outlook.strict, outlook.gaps), (outlook.loose, outlook.least_gaps))
    )
    return Horizon(outlook, planted[0].importance, outlook.bound, planted)


def sensitivity(horizons: list[Horizon], total: float, tilts: Tilts | None = None) -> tuple[Sensitivity, Array]:
    """Also the thresholds of the long periods, by horizon. The slope is read off the chances of smaller gaps."""
    outlooks = [horizon.outlook for horizon in horizons]
    times = np.array([outlook.target.horizon for outlook in outlooks])
    plantings = [h.planted[0].planting if h.planted and h.planted[0].planting else h.outlook.strict for h in horizons]
    steps = 6
    whole, smaller = np.transpose([p.chances[[-1, max(len(p.chances) - 1 - steps, 0)]] for p in plantings])
    near = np.abs(np.log(times[:, None] / times)) < 0.8
    steepness = np.log((near @ smaller + NEVER) / (near @ whole + NEVER)) * tuning.GAP_STEPS / steps
    needs = np.array([max(outlook.target.need, outlook.deviation, 1e-300) for outlook in outlooks])
    shares = np.array([horizon.chance for horizon in horizons]) / total
    thetas = (np.clip(steepness, 0, 200) + 1) / needs
    for position, horizon in enumerate(horizons):
        if tilts and horizon.tilted and not horizon.planted and (column := horizon.tilted.columns[0]) != UNTILTED:
            thetas[position] = max(thetas[position], tilts.thetas[column])
    felt = Sensitivity(times, shares, thetas * (tuning.RISE_STEEPNESS if outlooks[0].band.goal.is_rise else 1))
    return felt, np.array([outlook.band.thresholds for outlook in outlooks])


def _is_unresolved(bound: float, planted: Proposal) -> bool:
    """Luck does not count: the planted chance takes it from every source, even from one that is on throughout."""
    return bound < _UNRESOLVED * planted.importance and bound < _UNRESOLVED * planted.outlook.without_luck


class _Solved:
    """Tilts for each band, and for planting nothing (None)."""

    def __init__(
        self,
        goal: Goal,
        stage: Stage,
        times: Array,
        thetas: dict[Band | None, Array],
        *,
        rough: bool = False,
        leading: tuple[tuple[float, float], ...] = (),
    ) -> None:
        nothing = np.full(len(goal.members), math.inf)
        thresholds = [band.thresholds if band else nothing for band, own in thetas.items() for _ in own]
        self.tilts = Tilts(
            goal,
            stage.processes,
            times,
            np.concatenate(list(thetas.values())),
            np.array(thresholds),
            cell_ratio(goal) ** (2 if rough else 1),
            leading,
        )
        ends = np.cumsum([len(own) for own in thetas.values()])
        self.columns = {
            band: np.arange(end - len(own), end) for (band, own), end in zip(thetas.items(), ends, strict=True)
        }

    def chernoff(self, cumulant: Array, band: Band | None, excess: Array) -> tuple[Array, Array]:
        """The logarithm of the bound on each excess, and the position of its tilt among the band's."""
        exponents = cumulant - np.outer(excess, self.tilts.thetas[self.columns[band]])
        return exponents.min(axis=1).clip(math.log(NEVER), 0), exponents.argmin(axis=1)

    def tilted(self, outlook: Outlook) -> Proposal:
        cumulant = self.tilts.cumulant(outlook.target.horizon, self.columns[None])
        needs = np.array([outlook.target.need, self.tilts.goal.tiltable_need(outlook.target)])
        log_bound, best = self.chernoff(cumulant, None, needs)
        bound, best = math.exp(log_bound[0]) * outlook.undecided, best[1:]
        # Beyond the most that periodic sources can send there is no best tilt, and the steepest misstates its density.
        is_periodic = any(member.law.constant or member.law.narrow for member in self.tilts.goal.members)
        if not log_bound[0] or (is_periodic and best[0] == len(cumulant) - 1):
            return natural(outlook, bound)
        return Proposal(outlook, None, self.columns[None][best], -cumulant[best], bound)

    def planted(self, outlook: Outlook, *, both: bool) -> tuple[Proposal, ...]:
        target, columns, found = outlook.target, self.columns[outlook.band], []
        cumulant = self.tilts.cumulant(target.horizon, columns)
        aims = [(outlook.gaps, target.need, None), (outlook.least_gaps, target.least_need, target.previous)]
        for gaps, need, longest in aims[: 1 + both]:
            log_rest, best = self.chernoff(cumulant, outlook.band, need - gaps[-1] + gaps)
            log_rest[0] = 0
            tilted = log_rest < -tuning.ORDINARY_LUCK
            log_rest = (self.tilts.goal.luck_power * log_rest).clip(math.log(NEVER))
            planting = plan_planting(outlook.cells, gaps, np.exp(log_rest), longest)
            proposal = _planted(outlook, planting, log_rest, np.where(tilted, best, UNTILTED), cumulant)
            found.append(replace(proposal, columns=np.where(tilted, columns[best], UNTILTED)))
        return tuple(found)

    def leading_up_to(self, outlook: Outlook, later: Horizon) -> Horizon:
        """The later tilt, ended earlier. It alone would give a path that passes and then falls a huge weight."""
        assert later.tilted
        columns, chance = later.tilted.columns, tuning.EDGE_SHARE * later.chance
        density = -self.tilts.cumulant(outlook.target.horizon, columns) * (columns != UNTILTED)
        return Horizon(outlook, chance, chance, (), Proposal(outlook, None, columns, density, chance))

    def horizon(self, outlook: Outlook, repeats: bool, *, both: bool) -> Horizon:
        """Periodic input peaks between the horizons, so a level that is out of reach at each may yet be passed."""
        goal, found = self.tilts.goal, self._at_horizon(outlook, repeats, both=both)
        if not (goal.swing and goal.is_passage) or goal.is_rise:
            return found
        cumulant = self.tilts.cumulant(outlook.target.horizon, self.columns[None])
        need = outlook.target.need - tuning.NEAR_MISS * goal.swing
        log_bound, best = self.chernoff(cumulant, None, np.array([need]))
        if not log_bound[0] or best[0] == len(cumulant) - 1:
            return found
        bound = math.exp(log_bound[0]) * outlook.undecided
        near_miss = Proposal(outlook, None, self.columns[None][best], -cumulant[best], bound)
        return found._replace(bound=max(found.bound, tuning.NEAR_MISS_CHANCE * bound), near_miss=near_miss)

    def tempered(self, horizon: Horizon, gentle: float) -> Horizon:
        """The tables blur the phase of a periodic source, so a steep tilt draws some paths far less often than its
        density says. By that much, it leaves them to a `gentle` tilt."""
        blur = self.tilts.goal.blur(horizon.outlook.target.horizon)
        doubts = blur * np.maximum(np.append(self.tilts.thetas, 0) - gentle, 0)

        def lowered(proposal: Proposal) -> Proposal:
            return replace(proposal, log_density=proposal.log_density - doubts[proposal.columns])

        return horizon._replace(
            planted=tuple(map(lowered, horizon.planted)), tilted=horizon.tilted and lowered(horizon.tilted)
        )

    def _at_horizon(self, outlook: Outlook, repeats: bool, *, both: bool) -> Horizon:
        tilted = self.tilted(outlook)
        planted = self.planted(outlook, both=both) if outlook.band in self.columns and outlook.cells else ()
        if planted and planted[0].unplanted_share < 0.5 and _is_unresolved(tilted.importance, planted[0]):
            tilted = natural(outlook, planted[0].importance)
        elif not planted or tilted.importance < planted[0].importance * (
            1 + tuning.TIGHT_CHERNOFF * planted[0].unplanted_share ** 0.5
        ):
            return Horizon(outlook, tilted.importance, tilted.importance, (), tilted)
        bound = (
            tilted.importance
            if repeats
            else min(max(proposal.importance for proposal in planted), 10 * tilted.importance)
        )
        return Horizon(outlook, planted[0].importance, bound, planted, tilted, repeats)


def _ladder(thetas: Sequence[float] | Array, ratio: float, reach: float) -> Array:
    """The powers of `ratio` within a factor `reach` of any of these tilts."""
    steps = math.ceil(math.log(reach) / math.log(ratio))
    nearest = np.unique(np.rint(np.log(thetas) / math.log(ratio)))
    return ratio ** np.unique(nearest[:, None] + np.arange(-steps, steps + 1))


def _rough_tilts(outlooks: Iterable[Outlook]) -> Array:
    needs = [max(o.target.need, o.deviation, 1e-3 * o.band.goal.traffic.peak * o.target.horizon) for o in outlooks]
    return _ladder(np.geomspace(0.3 / max(needs), 3 * _STEEPEST / min(needs), 400), tuning.ROUGH_TILT_RATIO, 1)


def _solver_times(grid: TimeGrid, outlooks: Iterable[Outlook]) -> Array:
    """The horizons, and enough other times from 0 to the last."""
    horizons = np.unique([outlook.target.horizon for outlook in outlooks])
    edges = grid.edges(horizons[-1])[:-1:3]
    return np.union1d(edges[np.abs(edges[:, None] - horizons).min(axis=1) >= 0.15 * edges], horizons)


def without_planting(goal: Goal, target: Target) -> float:
    """Chernoff's bound on the chance that short periods alone reach a target."""
    outlook, stage = Outlook(target, Band.tilted(goal, target.horizon)), exact_stage(goal)
    bound = float(outlook.rest(outlook.gaps[-1:])[0])
    is_solvable = (
        tilted_moves(goal) <= tuning.MOST_TILTED_MOVES and target.horizon * stage.events_per_time < _MOST_SOLVED_EVENTS
    )
    if bound < _NEGLIGIBLE or not is_solvable:
        return bound
    times = _solver_times(TimeGrid(goal), [outlook])
    solved = _Solved(goal, stage, times, {outlook.band: _rough_tilts([outlook])}, rough=True)
    cumulant = solved.tilts.cumulant(target.horizon, solved.columns[outlook.band])
    return min(math.exp(solved.chernoff(cumulant, outlook.band, np.array([target.need]))[0][0]), bound)


class Refinement:
    """Completes a survey, and solves for the tilts at the horizons where it found that luck matters."""

    def __init__(self, survey: Survey, *, crude: bool) -> None:
        self.goal, self.survey = survey.goal, survey
        self.horizons: dict[Outlook, Horizon] = {}
        self.lucky: dict[Outlook, bool] = {}  # and whether a source may need two long periods
        self.rough: dict[Outlook, Array] = {}  # the tilts that its rough proposals choose among
        self.tilts: Tilts | None = None
        self.stage: Stage | None = None  # the first, if there are tilts: it lasts as long as they do
        self.unsure = 0.0  # a bound on the passages that need tilts and got none
        self._bands: dict[Band, Band] = {}
        self._judged_by = 0.0  # the highest chance beside which some horizon's luck was found not to matter
        survey.pass_peak()
        self._solve_roughly()
        survey.finish(self.likeliest)
        self._solve_roughly()
        while self.likeliest < tuning.MISJUDGED_CHANCE * self._judged_by:
            self._solve_roughly(afresh=True)
        if not crude:
            self._solve_finely()

    @property
    def likeliest(self) -> float:
        return max(h.chance if o in self.rough else o.sure for o, h in self.horizons.items())

    @property
    def lucky_share(self) -> float:
        """About how much of the answer needs rare luck from the short periods."""
        chances = [horizon.chance for horizon in self.horizons.values()]
        lucky = [min(outlook.lucky / (outlook.strict.chance + NEVER), 1) for outlook in self.horizons]
        return float(np.dot(chances, lucky) / (sum(chances) + NEVER))

    def _with_tilted_band(self, outlook: Outlook) -> Outlook:
        if outlook.band not in self._bands:
            self._bands[outlook.band] = Band.tilted(self.goal, outlook.band.end)
        return Outlook(outlook.target, self._bands[outlook.band])

    def _solve_roughly(self, *, afresh: bool = False) -> None:
        """With `afresh`, for the horizons that were passed over beside a chance which the tilts have since refuted."""
        goal, known = self.goal, self.lucky if afresh else self.horizons
        new = [outlook for outlook in self.survey.outlooks if outlook not in known]
        self.horizons |= {outlook: untilted(outlook) for outlook in new if outlook not in self.horizons}
        self._judged_by = max(self.likeliest, 0 if afresh else self._judged_by)
        answer = self.likeliest * goal.scoring_share
        repeats = {outlook: outlook.repeats(1e-3 * answer) for outlook in new}
        lucky = [o for o in new if o.most_lucky * o.undecided > tuning.DEEP_SHARE * answer or repeats[o]]
        self.lucky |= {outlook: repeats[outlook] for outlook in lucky}
        if not lucky or tilted_moves(goal) > tuning.MOST_TILTED_MOVES:
            return
        again = {outlook: self._with_tilted_band(outlook) for outlook in lucky}
        if afresh or not self.stage:
            bands = [*self._bands.values(), *(o.band for o in (self.horizons if afresh else new))]
            self.stage = _tilted_stage(goal, list(self.horizons.values()), list(self.lucky), bands)
        again = {
            old: own
            for old, own in again.items()
            if old.target.horizon * self.stage.events_per_time < _MOST_SOLVED_EVENTS
        }
        if not again:
            return
        thetas: dict[Band | None, Array] = {None: _rough_tilts(again)}
        for band in dict.fromkeys(own.band for own in again.values() if own.cells):
            thetas[band] = _rough_tilts(old for old, own in again.items() if own.band is band)
        solved = _Solved(goal, self.stage, _solver_times(self.survey.grid, again), thetas, rough=True)
        self.horizons |= {old: solved.horizon(own, repeats[old], both=False) for old, own in again.items()}
        self.rough |= dict.fromkeys(again, solved.tilts.thetas)

    def _is_edge(self, early: Outlook, late: Outlook) -> bool:
        """Whether the level is hardly within reach at one horizon, and likely to be passed by the next."""
        before, after = self.horizons[early], self.horizons[late]
        steep = before.chance < tuning.STEEP_EDGE * after.chance and after.chance > tuning.STEEP_EDGE * self.likeliest
        return self.goal.is_passage and steep and not after.planted

    def _between(self, early: Outlook, late: Outlook) -> list[Outlook]:
        """More horizons, where a tilt carries the answer. A path that passes between two and then falls is sought by
        neither, and its weight grows exponentially with the part of Chernoff's exponent that lies between them."""
        goal, grid, pair = self.goal, self.survey.grid, (self.horizons[early], self.horizons[late])
        chance = max(horizon.unplanted for horizon in pair)
        if goal.measure.is_duration or goal.is_rise or chance < tuning.LEADING_SHARE * self.likeliest:
            return []
        first, last = early.target.horizon, late.target.horizon
        steps = math.ceil(-math.log(chance) * math.log(last / first) / tuning.EXPONENT_PER_HORIZON)
        inner = grid.edges(last)
        inner = inner[:-1][(inner[:-1] > first) & (inner[1:] <= last)]
        if steps < 2 or not inner.size:
            return []
        wanted = np.geomspace(first, last, steps + 1)[1:-1]
        times = [first, *np.unique(inner[np.abs(inner - wanted[:, None]).argmin(axis=1)]).tolist()]
        return [Outlook(goal.passage_target(time, before), pair[1].outlook.band) for before, time in pairwise(times)]

    def _solve_finely(self) -> None:
        horizons, likeliest = self.horizons, self.likeliest
        peak = max(horizons.values(), key=lambda horizon: horizon.chance).outlook.target.horizon
        affordable = max(tuning.TILTED_EVENTS / max(self.stage.events_per_time, 1e-300), 30 * peak) if self.stage else 0
        chosen = []
        for outlook in self.lucky:
            if outlook in self.rough and horizons[outlook].bound < tuning.NEGLIGIBLE_SHARE * likeliest:
                horizons[outlook] = horizons[outlook]._replace(planted=(), tilted=None, near_miss=None)
            elif outlook in self.rough and outlook.target.horizon <= affordable:
                chosen.append(outlook)
            else:
                chance = min(horizons[outlook].chance, outlook.strict.chance)
                self.unsure = max(self.unsure, min(chance, outlook.lucky * outlook.undecided))
                horizons[outlook] = untilted(outlook)._replace(chance=chance)
        if chosen and self.stage:
            thetas = _fine_tilts([(horizons[outlook], self.rough[outlook]) for outlook in chosen])
            spans = [[early, *self._between(early, late), late] for early, late in pairwise(horizons) if late in chosen]
            edges = [span for span in spans if self._is_edge(span[0], span[-1])]
            between = {outlook: self.lucky[span[-1]] for span in spans for outlook in span[1:-1]}
            times = _solver_times(self.survey.grid, [*chosen, *between, *(span[0] for span in edges)])
            leading = tuple(
                (float(self.rough[o][h.tilted.columns[0]]), o.target.horizon)
                for o in chosen
                if (h := horizons[o]).tilted and h.tilted.columns[0] != UNTILTED
                if h.unplanted >= tuning.LEADING_SHARE * likeliest
            )
            solved = _Solved(self.goal, self.stage, times, thetas, leading=leading)
            horizons |= {o: solved.horizon(horizons[o].outlook, self.lucky[o], both=True) for o in chosen}
            horizons |= {o: solved.horizon(o, repeats, both=True) for o, repeats in between.items()}
            for span in edges:
                for late, early in pairwise(reversed(span)):
                    if len(span) == 2 or self._is_edge(early, late):
                        near_miss = horizons[early].near_miss
                        horizons[early] = solved.leading_up_to(early, horizons[late])._replace(near_miss=near_miss)
            self.horizons = dict(sorted(horizons.items(), key=lambda item: item[0].target.horizon))
            if near_misses := [h.near_miss for h in self.horizons.values() if h.near_miss]:
                gentle = np.transpose([(p.horizon, solved.tilts.thetas[p.columns[0]]) for p in near_misses])
                for outlook, horizon in self.horizons.items():
                    self.horizons[outlook] = solved.tempered(horizon, np.interp(outlook.target.horizon, *gentle))
            self.tilts = solved.tilts
        else:
            self.stage = None


def _tilted_stage(goal: Goal, horizons: list[Horizon], lucky: list[Outlook], bands: list[Band]) -> Stage:
    if not goal.is_macroscopic or goal.drift <= 0:
        return exact_stage(goal)
    felt = sensitivity(horizons, sum(horizon.chance for horizon in horizons) + NEVER)[0]
    felt = felt._replace(thetas=tuning.TILTED_STEEPNESS * felt.thetas)
    caps = np.min([band.thresholds for band in bands], axis=0)
    end = max(*(outlook.target.horizon for outlook in lucky), float(felt.times[np.argmax(felt.shares)]))
    return coarse_stage(goal, 0, 2 * end, felt, tuning.TILTED_ERROR_SHARE * goal.coarsening_error, caps)


def _fine_tilts(rough: list[tuple[Horizon, Array]]) -> dict[Band | None, Array]:
    """Close tilts around the rough ones that were used."""
    used = dict[Band | None, list[float]]({None: []})
    for horizon, thetas in rough:
        assert horizon.tilted
        used[None].append(thetas[max(horizon.tilted.columns[0], 0)])
        if horizon.near_miss:
            used[None].append(thetas[horizon.near_miss.columns[0]])
        for proposal in horizon.planted:
            # Gaps that the short periods fill far more rarely than the target is reached are hardly ever left.
            columns = proposal.columns[proposal.columns != UNTILTED]
            assert proposal.planting
            rest = proposal.planting.groups[-1].chances[0][proposal.columns != UNTILTED]
            likely = columns[: 1 + np.count_nonzero(rest > 1e-3 * proposal.planting.chance)]
            used.setdefault(proposal.band, []).extend(thetas[likely if likely.size else [0]])
    return {
        band: _ladder(own, tuning.PLANTED_TILT_RATIO if band else tuning.TILT_RATIO, tuning.ROUGH_TILT_RATIO**0.8)
        for band, own in used.items()
    }
