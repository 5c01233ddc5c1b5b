"""Plans the busy period of one on/off source with exponential silences, which is that of an M/G/1 queue."""

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.plan import Plan
from gpuq.estimators.sampler import Sampler
from gpuq.families.fluid import tuning
from gpuq.families.fluid.ballot_kernel import FIRST_PEAKS, BallotPlan
from gpuq.families.fluid.ballot_routes import BallotRoutes
from gpuq.families.sum import tuning as sum_tuning
from gpuq.families.sum.kernel import TRUE_LAW, Strata, SumPlan
from gpuq.tables.piecewise import Table
from gpuq.tables.tabulated import Tabulated

_ROUNDED_UP = Table.build(np.array([-np.inf]), np.array([[0, -1, 0, 1, 0, 0, 0, 0]], dtype=float), ceil_value=True)


def _layout(routes: BallotRoutes) -> tuple[Array, Array, Array]:
    """For each range of the count: the top bands as one, then single bands, then all the lower ones unranked.

    Returns the strata's shares, with the joined bands as the last row; how many are joined; and the first unranked.
    """
    ranked, unranked = routes.largest_in_band[0], routes.all_up_to_band[0]
    none, band = np.zeros((1, len(routes.counts))), np.arange(len(ranked))[:, None]
    above = np.vstack([none, np.cumsum(ranked, axis=0)])
    total = above + np.vstack([unranked, none])
    split = np.argmax(total <= 1.05 * total.min(axis=0), axis=0)

    # Joined bands get the root of their second moment. It is summed in a unit that keeps it from underflow.
    unit = total.min(axis=0) + 1e-150
    score = np.maximum.accumulate(routes.untilted_score, axis=0)
    spread = unit * np.sqrt(np.cumsum(ranked / unit * (score / unit), axis=0))
    fits = (score <= sum_tuning.JOINED_SCORE * spread) & (band < split)
    joined = np.vstack([none, np.where(fits, spread - above[1:], np.inf)]).argmin(axis=0)
    top = np.vstack([none, spread])[joined, np.arange(len(joined))]
    return (
        np.vstack([np.where(band < split, ranked * (band >= joined), unranked * (band == split)), top]),
        joined,
        split,
    )


def _kernel(routes: BallotRoutes, shares: Array, joined: Array, split: Array) -> BallotPlan:
    counts, edges, last = routes.counts, routes.edges, len(routes.first)
    band, cell = np.nonzero(shares)
    order = np.argsort(shares[band, cell], kind="stable")  # rare strata first, where the sums have digits for them
    band, cell = band[order], cell[order]
    share, single = shares[band, cell], band < last
    ranked = ~single | (band < split[cell])

    own = band[single], cell[single]
    tilt = np.where(ranked[single], routes.largest_in_band[1][own], routes.all_up_to_band[1][own])
    row = np.full(len(share), TRUE_LAW)
    distinct, row[single] = np.unique(own[0] * len(routes.tilts) + tilt, return_inverse=True)
    most_jobs = np.zeros(len(distinct))
    np.maximum.at(most_jobs, row[single], counts.high[own[1]])
    rows = routes.proposals(*np.divmod(distinct, len(routes.tilts)), most_jobs)

    strata = Strata(
        cumulative=np.append(0, np.cumsum(share)) / share.sum(),
        weight=counts.mass[cell] * (share.sum() / share),
        count_low=counts.low[cell] - 1 + 1e-9,  # rounding must not reach the count below, nor the one above
        count_high=counts.high[cell] - 1e-9,
        band_low=np.where(single, edges[band], 0),
        band_high=np.where(ranked, edges[np.where(single, band + 1, joined[cell])], 1),
        ranked=ranked.astype(np.int64),
        row=row,
    )
    sampler = Sampler.of([(routes.jobs, routes.cells, rows)])
    jobs = SumPlan(routes.level, 0, 0, strata, _ROUNDED_UP, sampler, routes.jobs.sf)
    return BallotPlan(jobs, routes.rate, tuning.BALLOT_PIECES, tuning.BALLOT_REACH, FIRST_PEAKS)


def ballot_plan(jobs: Tabulated, rate: float, level: float) -> Plan | None:
    """None where the sums would be too long, so that short periods are better left out."""
    if rate * level > tuning.MOST_MEAN_JOBS:
        return None
    routes = BallotRoutes(jobs, rate, level)
    shares, joined, split = _layout(routes)
    total, affordable = float(shares.sum()), routes.counts.high <= tuning.MOST_JOBS
    left_out = float(shares[:, ~affordable].sum()) + routes.beyond_counts
    if not (total > 1e-120 and left_out <= tuning.UNDRAWN_COUNTS * total):
        return None
    shares[:, ~affordable] = 0
    sizes = np.sort(shares, axis=None)
    negligible = shares < sizes[np.searchsorted(np.cumsum(sizes), tuning.NEGLIGIBLE_STRATA * total)]
    left_out += float(shares[negligible].sum())
    shares[negligible] = 0
    mean_jobs = float(shares.sum(axis=0) @ routes.counts.mean) / total
    if mean_jobs > tuning.MOST_MEAN_JOBS:
        return None
    return Plan(
        "importance",
        _kernel(routes, shares, joined, split),
        pilot=int(np.clip(sum_tuning.PILOT_TERMS / mean_jobs, *sum_tuning.PILOT_RANGE)),
        doubt=left_out,
        lower_bound=float(jobs.sf(level)),
        largest_score=total,
    )
