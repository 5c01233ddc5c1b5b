"""Replications of a fluid queue, drawn backward from now. Twin of kernels/fluid/path.h and fluid.h."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, Integers, ragged_range
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Tick, WarpWords
from gpuq.families.fluid import tuning
from gpuq.families.fluid.twin.drawing import Drawing
from gpuq.families.fluid.twin.flows import draw_flows
from gpuq.families.fluid.twin.long_periods import LongPeriods, Planted, Planting, Uniforms
from gpuq.families.fluid.twin.resampling import TAGS, Resampling, tag_of
from gpuq.families.fluid.twin.scans import TAIL, Statistic, Stretches, Switches, inputs_by, sort_switches
from gpuq.families.fluid.twin.sources import Input

PATH_WORDS = 2700  # holds a FluidPath
_EVENTS_AT_ONCE = 5e5  # bounds the twin's memory


def room_for(switches: Array) -> Array:
    """The memory, in switches, that nearly always holds a path with this many expected."""
    return np.minimum(1.5 * switches + 256, tuning.MOST_SWITCHES)


def words_for(switches: float) -> int:
    """With their bins."""
    return int(2.5 * switches + 4 * min(switches / tuning.SWITCHES_PER_BIN, tuning.MOST_BINS)) + 8


@dataclass(frozen=True, eq=False)
class Proposals:
    """In the order of their horizons. A reach is a proposal with one choice of how far its paths are drawn."""

    share: Array
    cumulative: Array
    horizon: Array
    windows: Array  # untilted and tilted: the first and last passage times that it answers for, with the slopes there
    early: Array  # this and the next are for the scans
    late: Array
    end: Array  # by reach: a path is drawn this far
    first_rival: Integers  # the proposals whose windows meet its own
    end_rival: Integers
    notable: Array  # by member: no rival plants a shorter period
    log_factor: Array  # of the chance that no other flow is long
    run_chance: Array
    noise: Array  # of the mean rate of the short periods; negative if no forecast is made
    least_doubt: Array  # the relative spread that is assumed of a score on which all nodes agree
    typical_excess: Array
    least_resampled: Array  # under a tilt, flows that add this much are drawn twice, and all sources; infinite for none
    bins: Integers  # by reach
    switches: Array  # expected, by reach, with those that are drawn twice
    events: Array  # expected

    def drawn_shares(self) -> Array:
        """The share of all replications that are drawn in full whatever their forecast."""
        return self.share * np.minimum(self.run_chance * np.where(self.noise < 0, 1, self.least_doubt), 1)

    def rivals(self, proposal: Array) -> tuple[Array, Array]:
        """Pairs of a position in `proposal` and one of its rivals."""
        path, place = ragged_range((self.end_rival - self.first_rival)[proposal])
        return path, self.first_rival[proposal][path] + place

    def responsibility(self, proposal: Array, tilted: Array | bool, time: Array) -> Array:
        first, rising, last, falling = self.windows[proposal, tilted * 1].T
        return np.minimum((time - first) * rising, (last - time) * falling).clip(0, 1)


@dataclass(frozen=True, eq=False)
class FluidPlan(Kernel):
    compiled_name, header = "FluidKernel", "fluid/fluid.h"
    input: Input
    planting: Planting
    proposals: Proposals
    statistic: Statistic
    resampling: Resampling
    drift: float
    factor: float
    prior_forecast: float
    noise_nodes: Array
    noise_weights: Array
    typical_score: float
    typical_weight: float  # of a planting; its doubt goes as its own over this, within the next two
    least_weight: float
    most_weight: float
    foresight: float  # every rival knows a path up to this multiple of its passage time,
    least_foresight: float  # and up to this time
    most_rivals: int
    switch_words: int  # of a lane

    def scratch_words(self) -> int:
        return PATH_WORDS + self.most_rivals + self.switch_words

    def warp_words(self) -> WarpWords | None:
        """A warp draws periods side by side, but sorts them one by one: so only if most bins can be skipped."""
        every, skips = self.proposals, not self.statistic.windowed or self.statistic.kind == TAIL
        work = every.drawn_shares() * every.events
        if not skips or work @ every.events < tuning.LEAST_WARP_EVENTS * (work.sum() + tuning.FORECAST_EVENTS):
            return None
        return WarpWords(PATH_WORDS + self.most_rivals, words_for(room_for(every.switches).max()))

    def batch_size(self) -> int:
        drawn = self.proposals.events * np.minimum(self.proposals.run_chance, 1)
        return int(np.clip(8 * _EVENTS_AT_ONCE / (self.proposals.share @ drawn), 16, 8192))

    def outcomes(self, random: Random, tick: Tick) -> Array:
        every, lanes, uniforms = self.proposals, np.arange(random.count), Uniforms(random)
        proposal = np.searchsorted(every.cumulative[:-1], uniforms.next(lanes), "right") - 1
        run_uniform, spare_uniform = uniforms.next(lanes), uniforms.next(lanes)
        planted = self.planting.plant(proposal, self.input.quantiles, bool(self.input.slotted), uniforms)
        score, chance, steps = np.full(len(lanes), self.prior_forecast), every.run_chance[proposal], np.ones(len(lanes))
        if (smooth := np.flatnonzero((every.noise[proposal] >= 0) & (self.planting.theta[planted.tilt] == 0))).size:
            ratio = planted.ratio[smooth] * np.exp(-planted.absence[smooth])
            score[smooth], doubt = self._forecast(proposal[smooth], planted.periods.of(smooth), ratio)
            chance[smooth] *= doubt
        chance = np.minimum(chance, 1)
        drawn, divisor = np.flatnonzero(run_uniform < chance), np.zeros(len(lanes))
        parts = np.cumsum(every.events[proposal[drawn]]) // _EVENTS_AT_ONCE
        for part in np.split(drawn, np.flatnonzero(np.diff(parts)) + 1) if drawn.size else ():
            own, per_score, draws = self._draw(
                random, part, proposal[part], planted, spare_uniform[part], uniforms.next(part), tick
            )
            score[part] += (own - score[part]) / chance[part]
            divisor[part] = own / chance[part] * per_score
            steps[part] += draws
        return np.column_stack([self.factor * score, divisor, steps])

    def _reach(self, proposal: Array, spare_uniform: Array) -> Array:
        return proposal

    def _foreseen(self, proposal: Array) -> Array:
        """How far a forecast looks."""
        return np.asarray(self.proposals.late[proposal])

    def _scan(self, rows: Stretches, proposal: Array, spare_uniform: Array) -> tuple[Array, Array, Array]:
        """Each row's score, the time that stands for it, and its divisor per unit of score."""
        score, time = self.statistic.scan(
            rows, self.proposals.early[proposal], self.proposals.late[proposal], spare_uniform
        )
        return score, time, 0 * score

    def _weights(
        self, proposal: Array, time: Array, periods: LongPeriods, excess: Callable[[Array, Array], Array]
    ) -> Array:
        """The balance heuristic's weight for each path's own proposal, over its share."""
        every = self.proposals
        path, other = every.rivals(proposal)
        path, other = (part[every.responsibility(other, False, time[path]) > 0] for part in (path, other))
        horizon, known = every.horizon[other], np.maximum(time * self.foresight, self.least_foresight)[path]
        density = self.planting.density(other, horizon, known, periods.of(path), excess(path, horizon))
        claims = every.responsibility(other, density < 0, time[path]) * every.share[other] * np.abs(density)
        own, total = (np.bincount(path, part, len(proposal)) for part in (claims * (other == proposal[path]), claims))
        return np.asarray(own / np.where(own > 0, total, 1) / every.share[proposal])

    def _marks(self, proposal: Array) -> Switches:
        """Times at which a scan over a window needs a stretch to end."""
        times = np.column_stack([self.proposals.early[proposal], np.full(len(proposal), self.statistic.window)])
        return Switches(np.repeat(np.arange(len(proposal)), 2), times.ravel(), np.zeros(times.size))

    def _forecast(self, proposal: Array, periods: LongPeriods, ratio: Array) -> tuple[Array, Array]:
        """The mean weighted score over the nodes of the noise, and how much the rest of the input may change it."""
        every, paths, surplus = self.proposals, np.arange(len(proposal)), self.planting.surplus[periods.member]
        edges = [
            Switches(periods.path, periods.start, surplus),
            Switches(periods.path, periods.start + periods.length, -surplus),
        ]
        scores, times = np.zeros((2, len(self.noise_nodes), len(proposal)))
        for rows in sort_switches(Switches.joined([*edges, self._marks(proposal)]), self._foreseen(proposal)):
            own = proposal[rows.paths]
            for node, noise in enumerate(self.noise_nodes):
                net = every.typical_excess[own] - self.drift + noise * every.noise[own]
                scores[node, rows.paths], times[node, rows.paths], _ = self._scan(
                    rows._replace(rates=rows.rates + net[:, None]), own, 0.0 * own
                )
        scores *= [every.responsibility(proposal, False, time) for time in times]
        weights = self.noise_weights[:, None] * scores
        mean, square, most = weights.sum(axis=0), (weights * scores).sum(axis=0), scores.max(axis=0)
        paths = paths[most > 0]
        time, periods = (weights * times).sum(axis=0)[paths] / mean[paths], periods.of(paths)

        def excess(path: Array, horizon: Array) -> Array:
            own = periods.of(path)
            added = self.planting.surplus[own.member] * np.clip(horizon[own.path] - own.start, 0, own.length)
            return every.typical_excess[proposal[paths[path]]] * horizon + np.bincount(own.path, added, len(path))

        doubt = np.sqrt(
            every.least_doubt[proposal] ** 2 + (square - mean**2) / np.maximum(most, self.typical_score) ** 2
        )
        worth = self._weights(proposal[paths], time, periods, excess) * ratio[paths]
        mean[paths] *= worth / every.responsibility(proposal[paths], False, time)
        doubt[paths] *= np.clip(worth / self.typical_weight, self.least_weight, self.most_weight)
        return mean, doubt

    def _resample(
        self, drawing: Drawing, switches: Switches, tags: Array, proposal: Array, uniform: Array
    ) -> tuple[Array, Array]:
        """For the paths that were drawn twice: the tags that they keep, and the weights."""
        every, twice = self.proposals, drawing.resamples
        own = switches.where(chosen := twice[switches.path])
        promises = self.resampling.promises(
            own._replace(path=(np.cumsum(twice) - 1)[own.path]),
            tags[chosen],
            every.late[proposal],
            drawing.theta[twice],
            self.statistic,
            lambda times: every.responsibility(proposal, True, times),
        )
        return self.resampling.pick(promises, uniform)

    def _draw(
        self,
        random: Random,
        lanes: Array,
        proposal: Array,
        planted: Planted,
        spare_uniform: Array,
        pick_uniform: Array,
        tick: Tick,
    ) -> tuple[Array, Array, Array]:
        """The weighted score of whole paths, the divisor per unit of it, and how many periods each took."""
        every, own, tilt = self.proposals, planted.periods.of(lanes), planted.tilt[lanes]
        reach = self._reach(proposal, spare_uniform)
        horizon, end, paths = every.horizon[proposal], every.end[reach], np.arange(len(lanes))
        last_horizon = np.minimum(every.horizon[every.end_rival[proposal] - 1], end)
        drawing = Drawing(
            lanes,
            reach,
            horizon,
            end,
            tilt,
            self.planting.theta[tilt],
            every.notable[proposal],
            last_horizon,
            np.where(self.planting.theta[tilt] > 0, every.least_resampled[proposal], np.inf),
        )
        rates, constants = self.input.rates[own.member], self.input.constant_rates
        drawing.add(np.repeat(paths, len(constants)), *np.tile(constants, (len(paths), 1)).T)
        drawing.add(own.path, own.start, rates)
        drawing.add(own.path, own.start + own.length, -rates)
        self.input.draw_sources(random, drawing, own, self.planting.group_of, tick)
        draw_flows(self.input, random, drawing)
        switches, found = Switches.joined(drawing.switches), LongPeriods.joined([own, *drawing.found])
        kept, ratio = np.ones((len(paths), TAGS), dtype=bool), planted.ratio[lanes]
        if (twice := np.flatnonzero(drawing.resamples)).size:
            tags = np.concatenate(drawing.tags)
            kept[twice], weight = self._resample(drawing, switches, tags, proposal[twice], pick_uniform[twice])
            ratio[twice] *= weight
            switches = switches.where(kept[switches.path, tags])
            found = LongPeriods(*(column[kept[found.path, tag_of(found.source)]] for column in found))
        ratio *= drawing.ratios.prod(axis=1, where=kept)
        ratio *= np.exp((every.log_factor[proposal] + drawing.log_ratios.sum(axis=1, where=kept)).clip(-700, 700))
        is_planted = (
            np.arange(len(found.path)) - np.searchsorted(found.path, found.path)
            < np.bincount(own.path, minlength=len(paths))[found.path]
        )
        scores, per_score = np.zeros((2, len(paths)))
        for rows in sort_switches(Switches.joined([switches, self._marks(proposal)]), end):
            tick()
            chosen = proposal[rows.paths]
            score, time, per_score[rows.paths] = self._scan(rows, chosen, spare_uniform[rows.paths])
            hit = np.flatnonzero(score)

            def excess(path: Array, horizon: Array, rows: Stretches = rows, hit: Array = hit) -> Array:
                return inputs_by(rows, hit[path], horizon) + self.drift * horizon

            scores[rows.paths[hit]] = score[hit] * self._weights(
                chosen[hit], time[hit], found.of(rows.paths[hit]), excess
            )
        stands = self.planting.stands(proposal, horizon, found, is_planted)
        return np.where(scores != 0, ratio, 0) * scores * stands, per_score, drawing.draws
