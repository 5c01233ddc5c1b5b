"""gpuq.fit: from data to laws, with a plain account of how far they can be trusted."""

import math
import os
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Annotated, Any, Literal

import numpy as np

from gpuq import laws
from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.laws.base import Law
from gpuq.laws.scipy_law import ScipyLaw
from gpuq.models.scenario import Fraction
from gpuq.models.scenario_file import inline_toml
from gpuq.spec import NonNegative, Positive, Spec, Word, plain
from gpuq.text import printable
from gpuq.traces import tail_fit
from gpuq.traces.reader import DataFile, Dialect, as_amounts, in_time_order, log, read_columns
from gpuq.traces.simple_laws import nearest_simple_law, rounded

FEWEST_VALUES = 40
_DEPTH = 1e-8
_GAP_RULE = 10  # times the median gap


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """What the data showed; fields that its kind does not give are None or NaN. Printing it gives the report."""

    count: int
    mean: float
    largest: float
    toml: str  # ready to paste into a scenario
    law: Law | None = None
    simple_law: Law | None = None
    tail_index: float = math.nan
    ci_low: float = math.nan
    ci_high: float = math.nan
    threshold: float = math.nan
    hill_index: float = math.nan  # from the top 5%
    heavy_tailed: bool | None = None
    hurst: float = math.nan
    hurst_stderr: float = math.nan
    on: "Fit | None" = None
    off: "Fit | None" = None
    report: tuple[str, ...] = ()
    _picture: dict[str, Any] = field(default_factory=dict)

    def plot(self, figure: Any = None) -> Any:
        """Draws the data beside the fit, and returns the matplotlib figure."""
        from gpuq.traces.fit_plots import draw_fit

        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=(10, 4.2 * (2 if self.on else 1)), layout="constrained")
        draw_fit(figure, self)
        return figure

    def _summary(self) -> dict[str, Any]:
        items = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {name: value._summary() if isinstance(value, Fit) else plain(value) for name, value in items.items()}

    def __repr__(self) -> str:
        return "\n".join(map(printable, [*self.report, "", "For a scenario:", *self.toml.splitlines()]))


class _Options(Spec):
    kind: Annotated[Literal["auto", "samples", "cdf", "series", "timestamps"], Word] = "auto"
    threshold: NonNegative | None = None
    confidence: Fraction = 0.95
    gap: Positive | None = None


def _verdict(tail: tail_fit.ParetoTail, low: float, high: float) -> list[str]:
    if math.isinf(high):
        return ["Not heavy-tailed: the data cannot rule out an exponential or bounded tail."]
    if high <= 1:
        return ["Heavy-tailed, with no finite mean: no queue with an infinite buffer is stable under this law."]
    if low <= 1:
        return [f"Heavy-tailed, and {'probably' if tail.index <= 1 else 'possibly'} with no finite mean: the interval reaches below 1."]
    return ["Heavy-tailed, with a finite mean" + (" and infinite variance." if high <= 2 else "." if low > 2 else "; the variance may be infinite.")]


def _standalone(ordered: Array, tail: tail_fit.ParetoTail | None) -> Law:
    """A law that needs no data file: the body in some 24 groups that keep their means, and the fitted tail."""
    body = ordered[ordered <= tail.threshold] if tail else ordered
    parts: list[tuple[float, Law]] = []
    if body.size:
        cuts = np.concatenate([np.linspace(0, len(body), 17), len(body) - np.geomspace(1, len(body) / 16 + 1, 8)])
        groups = np.split(body, np.unique(cuts.astype(int).clip(0))[1:-1])
        shares = [float(f"{len(group) / len(body):.7g}") for group in groups]
        parts.append((len(body), laws.Discrete(values=[rounded(group.mean()) for group in groups], probabilities=shares)))
    if tail:
        shape, scale = (tail.shape, tail.scale) if tail.shape > 0 else (0, tail.excesses.mean())
        far = ScipyLaw(name="genpareto", shapes=(rounded(shape),), loc=rounded(tail.threshold), scale=rounded(scale))
        parts.append((len(tail.excesses), far))
    weights = [float(f"{count / len(ordered):.7g}") for count, _ in parts]
    return laws.Mixture(weights=weights, laws=[law for _, law in parts]) if len(parts) > 1 else parts[0][1]


def _fit_samples(data: Array, options: _Options, source: dict[str, Any] | None = None) -> Fit:
    ordered = np.sort(data)
    positive = ordered[ordered > 0]
    if len(positive) < FEWEST_VALUES or ordered[0] == ordered[-1]:
        raise InputError(f"needs at least {FEWEST_VALUES} positive values that are not all alike; there are {len(positive)}", "data")
    tail = tail_fit.fit_generalised_pareto(ordered, options.threshold)
    low, high = (1 / shape if shape > 0 else math.inf for shape in reversed(tail.shape_interval(options.confidence)))
    heavy = math.isfinite(high)
    top = float(tail_fit.hill(positive, np.array([len(positive) // 20]))[0])
    keys = {"extrapolate": "pareto", "threshold": tail.threshold} if heavy or tail.shape > -0.25 else {}
    lines = [
        f"{len(ordered):,} values; mean {ordered.mean():.6g}; largest {ordered[-1]:.6g}" + f"; {len(ordered) - len(positive):,} are 0" * (len(positive) < len(ordered)),
        f"Threshold {tail.threshold:.6g}, with {len(tail.excesses):,} values above it ({tail_fit.THRESHOLD_RULE if options.threshold is None else 'as given'})",
        f"Tail index {tail.index:.3g}, {100 * options.confidence:g}% interval {low:.3g} to {high:.3g} (generalised Pareto, profile likelihood)",
        f"Hill index of the top 5%: {top:.2f}",
    ]
    if heavy:
        for name, rival in tail_fit.rival_log_densities(tail).items():
            z = tail_fit.vuong(tail.log_densities(), rival)
            winner = "the data cannot tell them apart" if abs(z) < 1.96 else "Pareto fits better" if z > 0 else f"{name} fits better, so a power law may overstate the far tail"
            lines.append(f"Pareto against {name} above the threshold: {winner} (Vuong's z = {z:.2f})")
    lines += _verdict(tail, low, high)
    lines.append(f"The data ends at a probability of {1 / len(ordered):.1e}: 1e-8 is {max(math.log10(1 / len(ordered) / _DEPTH), 0):.1f} decades beyond it.")
    if keys:
        reach = tail.isf(_DEPTH)
        lines.append(f"There the fitted tail reaches {reach:.3g}, {reach / ordered[-1]:.3g} times the largest value; a queue's tail draws on larger values still.")
    if simple := nearest_simple_law(ordered):
        poor = simple[1] > 1.63 / math.sqrt(min(len(positive), 50_000))
        lines.append(f"Nearest simple law: {inline_toml(simple[0]._keys())} (largest gap in probability {simple[1]:.3f}{': a poor fit' * poor})")
    pasted = {"law": "empirical", **source, **keys} if source else _standalone(ordered, tail if keys else None)._keys()
    return Fit(
        count=len(ordered),
        mean=float(ordered.mean()),
        largest=float(ordered[-1]),
        toml=inline_toml(pasted),
        law=laws.Empirical(samples=ordered, **keys),
        simple_law=simple[0] if simple else None,
        tail_index=tail.index,
        ci_low=low,
        ci_high=high,
        threshold=tail.threshold,
        hill_index=top,
        heavy_tailed=heavy,
        report=tuple(lines),
        _picture={"ordered": ordered, "tail": tail},
    )


def _is_table(values: Array, cumulative: Array) -> bool:
    rising = (np.diff(values) >= 0).all() and (np.diff(cumulative) >= 0).all() and cumulative[0] >= 0
    return bool(rising and len(values) > 1 and min(abs(cumulative[-1] - 1), abs(cumulative[-1] / 100 - 1)) < 1e-6)


def _fit_table(values: Array, cumulative: Array) -> Fit:
    if not _is_table(values, cumulative):
        raise InputError("a table of the distribution function must rise in both columns, and end at 1 or 100", "data")
    cumulative = cumulative / cumulative[-1]
    steps = zip(np.diff(cumulative, prepend=0), np.append(values[0], values[:-1]), values, strict=True)
    parts = [(float(f"{mass:.12g}"), laws.Uniform(low=low, high=high) if high > low else high) for mass, low, high in steps if mass > 0]
    law = laws.Mixture(weights=[mass for mass, _ in parts], laws=[part for _, part in parts])
    upper = (cumulative >= 0.5) & (cumulative < 1) & (values > 0)
    slope = -np.polyfit(np.log(values[upper]), np.log(1 - cumulative[upper]), 1)[0] if len(set(values[upper])) > 1 else math.nan
    last = 1 - np.max(cumulative[cumulative < 1], initial=0)
    lines = [
        f"A table of the distribution function in {len(values)} rows, joined by straight lines; mean {law._table.mean:.6g}; largest {values[-1]:.6g}",
        f"Its upper half falls like a power law of index {slope:.3g}. A table holds no sample, so there is no interval.",
        f"Not heavy-tailed as given: the law ends at {values[-1]:.6g}. Its last step has probability {last:.2g}, "
        f"so 1e-8 is {math.log10(last / _DEPTH):.1f} decades beyond what it records.",
    ]
    picture = {"values": values, "survival": 1 - cumulative}
    return Fit(count=len(values), mean=law._table.mean, largest=float(values[-1]), toml=inline_toml(law._keys()), law=law, tail_index=float(slope), heavy_tailed=False, report=tuple(lines), _picture=picture)


def _fit_series(series: Array, options: _Options) -> Fit:
    """Robinson's local Whittle estimator, on the lowest n^0.65 frequencies."""
    from scipy.optimize import minimize_scalar

    if len(series) < 128 or not series.std():
        raise InputError(f"a Hurst parameter needs at least 128 values that are not all alike; there are {len(series)}", "data")
    used = int(len(series) ** 0.65)
    power = np.abs(np.fft.rfft((series - series.mean()) / series.std())[1 : used + 1]) ** 2 / len(series) + 1e-300
    frequency = np.arange(1, used + 1) / len(series)
    logs = np.log(frequency) - np.log(frequency).mean()
    best = minimize_scalar(lambda h: np.log((power * np.exp((2 * h - 1) * logs)).mean()), bounds=(0.001, 1.5), method="bounded")
    hurst, stderr = float(best.x), 0.5 / math.sqrt((logs**2).sum())
    half = NormalDist().inv_cdf((1 + options.confidence) / 2) * stderr
    verdict = "Long-range dependent." if hurst - half > 0.5 else "No sign of long-range dependence."
    lines = [
        f"{len(series):,} slots; mean {series.mean():.6g}; standard deviation {series.std():.6g}; largest {series.max():.6g}",
        f"Hurst parameter {hurst:.3f}, {100 * options.confidence:g}% interval {hurst - half:.3f} to {hurst + half:.3f} (local Whittle, lowest {used:,} frequencies)",
        verdict if hurst < 1 else "At 1 or above, the series is not stationary at these scales: it has a trend or slow shifts, and fbm does not fit it.",
    ]
    toml = f'type = "fbm"\nmean = {series.mean():.6g}\nstd = {series.std():.6g}\nhurst = {hurst:.3f}'
    return Fit(count=len(series), mean=float(series.mean()), largest=float(series.max()), toml=toml, hurst=hurst, hurst_stderr=stderr, report=tuple(lines), _picture={"frequency": frequency, "power": power})


def _fit_timestamps(times: Array, sizes: Array, options: _Options) -> Fit:
    times, sizes = in_time_order(times, sizes)
    gaps = np.diff(times)
    if not gaps.any():
        raise InputError("needs timestamps that differ", "data")
    gap = options.gap or _GAP_RULE * float(np.median(gaps[gaps > 0]))
    breaks = np.flatnonzero(gaps > gap)
    if len(breaks) <= FEWEST_VALUES:
        raise InputError(f"only {len(breaks)} gaps exceed {gap:.3g}, too few to fit; choose a shorter one", "gap")
    # The last event of a burst takes one usual spacing, so that a lone event is a period too. The two end bursts are cut off.
    spacing = float(np.median(gaps[(gaps > 0) & (gaps <= gap)])) if ((gaps > 0) & (gaps <= gap)).any() else gap / 2
    on, off = times[breaks[1:]] - times[breaks[:-1] + 1] + spacing, gaps[breaks[1:]] - spacing
    peak = float(sizes[breaks[0] + 1 : breaks[-1] + 1].sum() / on.sum())
    fits = {name: _fit_samples(part, options) for name, part in (("on", on), ("off", off))}
    rule = "as given" if options.gap else f"{_GAP_RULE} times the median gap"
    lines = [f"{len(times):,} events over {times[-1] - times[0]:.6g}; a gap above {gap:.3g} ({rule}) ends an on period; rate while on {peak:.6g}"]
    for name, part in fits.items():
        lines += ["", f"{name.capitalize()} periods:", *(f"  {line}" for line in part.report)]
    toml = f'type = "on_off"\npeak_rate = {peak:.6g}\non = {fits["on"].toml}\noff = {fits["off"].toml}'
    return Fit(count=len(times), mean=float(sizes.mean()), largest=float(sizes.max()), toml=toml, on=fits["on"], off=fits["off"], report=tuple(lines))


def fit(
    samples: Any,
    *,
    kind: str = "auto",
    column: int | str | None = None,
    time: Any = None,
    threshold: float | None = None,
    gap: float | None = None,
    confidence: float = 0.95,
    **dialect: Any,
) -> Fit:
    """Fits `samples`: an array, or the path of a data file with its `column` (and decimal, encoding or missing).

    `kind` is "samples" (sizes or durations), "cdf" (two columns: values and cumulative probabilities), "series" (work per
    slot, for its Hurst parameter) or "timestamps" (for on and off periods; with `time`, the data are the events' sizes).
    """
    options, hints = _Options(kind=kind, threshold=threshold, confidence=confidence, gap=gap), Dialect(**dialect)
    kind = "timestamps" if options.kind == "auto" and time is not None else options.kind
    if not isinstance(samples, str | os.PathLike):
        return _fit_arrays(samples, time, kind, options)
    file = DataFile(samples, hints)
    pair = [position for position in file.sample if len(file.sample) == 2 or not file.is_index(position)]
    looks_like_table = len(pair) == 2 and column is None and _is_table(*(file.sample[p] for p in pair))
    if kind == "cdf" or (kind == "auto" and looks_like_table):
        if len(pair) != 2:
            raise InputError(f"a table of the distribution function has two numeric columns, and {samples} has {len(pair)}")
        if kind == "auto":
            file.say("both columns rise and the second ends at 1 or 100, so it is read as a table of the distribution function")
        return _fit_arrays(np.column_stack(file.read(pair)), None, "cdf", options)
    if kind == "timestamps":
        wanted = {"time": time, "column": column} if None not in (time, column) else {"time": column if time is None else time}
        times, *sizes = read_columns(file, wanted)
        return _fit_arrays(sizes[0] if sizes else times, times if sizes else None, kind, options)
    position = file.find("column", column)
    if position in file.stamps:
        raise InputError(f"column {file.label(position)} holds timestamps; fit them with --kind timestamps")
    (data,) = file.read([position], keep_missing=kind == "series")
    if kind == "series":
        return _fit_arrays(data, None, kind, options)
    source = {"file": os.path.abspath(samples), "column": position + 1} if hints == Dialect() else None
    return _fit_samples(as_amounts(data, "data"), options, source)


def _fit_arrays(data: Any, time: Any, kind: str, options: _Options) -> Fit:
    if kind == "cdf":
        if np.ndim(data) != 2 or np.shape(data)[1] != 2:
            raise InputError("must have two columns: values and cumulative probabilities", "data")
        return _fit_table(*(as_amounts(column, "data") for column in np.transpose(data)))
    if kind == "timestamps":
        times = as_amounts(data if time is None else time, "time", signed=True)
        sizes = np.ones(len(times)) if time is None else as_amounts(data, "data")
        if len(sizes) != len(times):
            raise InputError(f"has {len(times):,} entries for {len(sizes):,} sizes", "time")
        return _fit_timestamps(times, sizes, options)
    if kind == "series":
        return _fit_series(as_amounts(data, "data", signed=True), options)
    if isinstance(data, np.ndarray) and data.dtype.kind == "f" and (absent := np.isnan(data)).any():
        log.warning(f"{absent.sum():,} of {data.size:,} values are NaN, and are left out")
        data = data[~absent]
    return _fit_samples(as_amounts(data, "data"), options)
