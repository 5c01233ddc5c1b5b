"""Sources of fluid from timed data: on and off periods from events, and Poisson flows from a log or a capture."""

import math

import numpy as np

from gpuq.arrays import Array
from gpuq.data.fit_result import Fit, FitOptions
from gpuq.data.law_fit import FEWEST_VALUES, MEAN_TOLERANCE, fit_samples
from gpuq.errors import InputError
from gpuq.laws.samples import Samples

_GAP_RULE = 10  # times the median gap
IDLE_TIMEOUT = 60  # seconds without a packet that end a flow, as collectors have it
_PRINTED_PRECISION = 1e-6  # of a rate to paste
_ARRIVALS_IN_A_WINDOW = 20  # for the test of Poisson arrivals


def _rates(measured: float, source: float) -> list[str]:
    lines = [f"Mean rate of the source below {source:.6g}; of the data {measured:.6g}"]
    if abs(source - measured) > MEAN_TOLERANCE * measured:
        lines.append("Warning: the mean rates differ, and so will the load.")
    return lines


def _peak_error(sizes: Array, lengths: Array) -> dict[str, float]:
    """The relative standard error of all sizes over all lengths, by the delta method; nothing if it has none."""
    error = float(np.linalg.norm(sizes / sizes.sum() - lengths / lengths.sum())) if sizes.any() else 0.0
    return {"peak_rate": float(f"{error:.3g}")} if error > _PRINTED_PRECISION else {}


def _indented(title: str, part: Fit) -> list[str]:
    return ["", f"{title}:", *(f"  {line}" for line in part.report)]


def fit_timestamps(times: Array, sizes: Array, options: FitOptions) -> Fit:
    """`times` are in order."""
    gaps = np.diff(times)
    if not gaps.any():
        raise InputError("needs timestamps that differ", "data")
    gap = options.gap or _GAP_RULE * float(np.median(gaps[gaps > 0]))
    breaks = np.flatnonzero(gaps > gap)
    if len(breaks) <= FEWEST_VALUES:
        raise InputError(f"only {len(breaks)} gaps exceed {gap:.3g}, too few to fit; choose a shorter one", "gap")
    # The last event of a burst takes one usual spacing, so that a lone event is a period too.
    # The first and last bursts are incomplete, and left out.
    spacing = float(np.median(gaps[(gaps > 0) & (gaps <= gap)])) if ((gaps > 0) & (gaps <= gap)).any() else gap / 2
    lengths, silences = times[breaks[1:]] - times[breaks[:-1] + 1] + spacing, gaps[breaks[1:]] - spacing
    peak = float(sizes[breaks[0] + 1 : breaks[-1] + 1].sum() / lengths.sum())
    errors = _peak_error(np.add.reduceat(sizes, breaks + 1)[:-1], lengths)
    # Long on periods cause overflow, so their tail stays if its mean is finite; long silences only lower the load.
    on = fit_samples(Samples(lengths), options, name="on period", mean_within=math.inf, rate_errors=errors)
    off = fit_samples(Samples(silences), options, name="off period", mean_within=MEAN_TOLERANCE)
    measured, rate = float(sizes.sum() / (times[-1] - times[0])), peak * on.law_mean / (on.law_mean + off.law_mean)
    rule = "as given" if options.gap else f"{_GAP_RULE} times the median gap"
    lines = [
        f"{len(times):,} events over {times[-1] - times[0]:.6g}; a gap above {gap:.3g} ({rule}) ends an on "
        f"period; rate while on {peak:.6g}",
        *_rates(measured, rate),
        *_indented("On periods", on),
        *_indented("Off periods", off),
    ]
    return Fit(
        count=len(times),
        mean=float(sizes.mean()),
        largest=float(sizes.max()),
        toml=f'type = "on_off"\npeak_rate = {peak:.6g}\non = {on.toml}\noff = {off.toml}',
        mean_rate=measured,
        source_rate=rate,
        on=on,
        off=off,
        report=tuple(lines),
    )


def flows_of_packets(times: Array, sizes: Array, keys: Array, timeout: float) -> tuple[Array, Array, Array]:
    """The start, duration and size of each run of packets with one key and no longer gap than `timeout`."""
    order = np.lexsort((times, keys))
    times, keys = times[order], keys[order]
    first = np.flatnonzero(np.append(True, (np.diff(keys) != 0) | (np.diff(times) > timeout)))
    return times[first], np.maximum.reduceat(times, first) - times[first], np.add.reduceat(sizes[order], first)


def _arrivals(starts: Array) -> list[str]:
    from scipy.special import chdtrc

    counts = np.histogram(starts, max(len(starts) // _ARRIVALS_IN_A_WINDOW, 2))[0]
    dispersion = counts.var(ddof=1) / counts.mean()
    if dispersion < 1.5 or chdtrc(len(counts) - 1, dispersion * (len(counts) - 1)) > 0.01:
        return []
    return [f"Warning: flows start in bursts; their counts have {dispersion:.3g} times the variance of Poisson ones."]


def fit_flows(starts: Array, durations: Array, sizes: Array, options: FitOptions, *, end: float | None = None) -> Fit:
    """`end` is when a capture stopped. All flows get one rate, which keeps the mean rate of the data."""
    span = float(np.ptp(starts) * len(starts) / max(len(starts) - 1, 1) if end is None else end - starts.min())
    lasting = durations > 0
    if lasting.sum() < FEWEST_VALUES or not np.ptp(starts):
        raise InputError(
            f"Poisson flows need at least {FEWEST_VALUES} flows that last some time and start at different times; "
            f"there are {lasting.sum():,}"
        )
    arrival_rate, peak = len(starts) / span, float(sizes.sum() / durations.sum())
    low, high = np.quantile(sizes[lasting] / durations[lasting], [0.1, 0.9])
    errors = {"arrival_rate": float(f"{len(starts) ** -0.5:.3g}")} | _peak_error(sizes, durations)
    duration = fit_samples(
        Samples(durations.copy()), options, name="duration of a flow", mean_within=math.inf, rate_errors=errors
    )
    measured, rate = float(sizes.sum() / span), arrival_rate * peak * duration.law_mean
    lines = [
        f"{len(starts):,} flows over {span:.6g}; arrival rate {arrival_rate:.6g}; mean size {sizes.mean():.6g}",
        f"Rate of a flow {peak:.6g} (all sizes over all durations); four in five lie from {low:.3g} to {high:.3g}",
        *_rates(measured, rate),
        *_arrivals(starts),
    ]
    if durations.max() > span / 2:
        lines.append("Warning: the longest flows last over half of the record, which cuts off the tail of durations.")
    keys = f"arrival_rate = {arrival_rate:.6g}\npeak_rate = {peak:.6g}\nduration = {duration.toml}"
    return Fit(
        count=len(starts),
        mean=float(sizes.mean()),
        largest=float(sizes.max()),
        toml=f'type = "poisson_flows"\n{keys}',
        mean_rate=measured,
        source_rate=rate,
        duration=duration,
        report=(*lines, *_indented("Durations", duration)),
    )
