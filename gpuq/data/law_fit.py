"""A law from a sample."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gpuq import laws
from gpuq.data.fit_plots import SamplePicture
from gpuq.data.fit_result import Fit, FitOptions
from gpuq.data.simple_laws import nearest_simple_law
from gpuq.data.verdict import IndexEstimate, by_threshold, cut_off_tail, judge, rivals
from gpuq.errors import InputError
from gpuq.laws.empirical import pooled_groups, tail_of
from gpuq.laws.pareto_tail import ParetoTail
from gpuq.laws.samples import Samples
from gpuq.laws.sampling_error import allows_power_law
from gpuq.laws.tail_fit import COARSE_GRID, FEWEST_EXCEEDANCES, TailFit, fit_tail, hill, thresholds
from gpuq.readers.options import option
from gpuq.scenario.text import inline_toml
from gpuq.spec import plain, replaced

FEWEST_VALUES = 40
DEPTH = 1e-8
MEAN_TOLERANCE = 0.02  # a greater gap between the data's mean and the law's gets a warning
_MOST_ATOMS = 48  # of a law to paste
_BOUNDED_SHAPE = -0.25  # below this the data plainly ends, and is not extrapolated


def _tail_keys(tail: ParetoTail) -> dict[str, Any]:
    given = {"shape": tail.shape, "scale": float(f"{tail.scale:.7g}")} | ({"grid": tail.grid} if tail.grid else {})
    return {"extrapolate": "pareto", "threshold": tail.threshold, "tail": given}


def _best_fit_keys(fitted: TailFit) -> dict[str, Any]:
    best, cap = fitted.cells.best_shape, fitted.samples.values[-1] if fitted.cut_off else fitted.samples.cap
    keys = {"threshold": fitted.tail.threshold, "shape": best, "scale": float(f"{fitted.cells.profile(best)[1]:.7g}")}
    keys |= {"grid": fitted.tail.grid} if fitted.tail.grid else {}
    return {"best_fit": keys | ({"cap": float(cap)} if math.isfinite(cap) else {})}


def _standalone(samples: Samples, tail: ParetoTail | None, fitted: TailFit | None) -> dict[str, Any]:
    """The keys of a law that needs no data file: the body in groups that keep their means and counts, the tail, and
    what `data_error` needs."""
    doubted = fitted if fitted and (tail or not fitted.cut_off and allows_power_law(fitted)) else None
    end = len(samples.values) if tail is None else int(np.searchsorted(samples.values, tail.origin, "right"))
    values, counts, above = samples.values[:end], samples.counts[:end], samples.above(tail.origin) if tail else 0
    cuts = [0] * bool(end)
    while cuts and len(cuts) <= _MOST_ATOMS and (cut := np.searchsorted(values, values[cuts[-1]], "right")) < end:
        cuts.append(int(cut))
    if len(cuts) > _MOST_ATOMS:
        body = samples.size - above
        ranks = above + np.append(np.linspace(0, body, 16, endpoint=False), np.geomspace(1, body / 16 + 1, 8))
        marks = [0, doubted.tail.origin] if doubted else [0]
        starts = np.searchsorted(values, np.append(samples.at_rank(ranks), marks), "right")
        cuts = np.union1d([0], starts[starts < end]).tolist()
    means, masses = pooled_groups(values, counts, np.array(cuts), whole=samples.whole) if end else (values, counts)
    if tail:
        far = samples.mean_above(tail.origin)
        means, masses = np.append(means, math.ceil(far) if samples.whole else far), np.append(masses, above)
    kept = [row for row in np.argsort(means, kind="stable") if masses[row] > 1e-6]
    spread = samples.values[-1] - samples.values[0] or samples.values[-1]
    digits = 15 if samples.whole else min(7 + round(math.log10(samples.values[-1] / spread)), 15)
    keys: dict[str, Any] = {
        "samples": [float(f"{means[row]:.{digits}g}") for row in kept],
        "weights": [round(float(masses[row]), 4) for row in kept],
    }
    if tail:
        if len(kept) > 1:  # rounding must not carry a value over the threshold
            keys["samples"][-2] = min(keys["samples"][-2], tail.origin)
        keys |= _tail_keys(tail)
    return keys | {"observations": max(round(samples.size, 2), 2)} | (_best_fit_keys(doubted) if doubted else {})


def _about_data(samples: Samples) -> list[str]:
    zeros, step, capped = samples.size - samples.above(0), samples.grid[0], samples.above(np.nextafter(samples.cap, 0))
    lines = [
        f"{samples.size:,.0f} values; mean {samples.mean:.6g}; largest {samples.values[-1]:.6g}"
        + f"; {zeros:,.0f} are 0" * bool(zeros)
    ]
    if samples.weights is not None and (samples.weights % 1).any():
        lines.append("The weights are not whole, so that is their effective number, (sum)^2 / (sum of squares).")
    if step:
        spacing = "are whole numbers" if samples.whole and step == 1 else f"lie on a grid of step {step:g}"
        lines.append(f"The values {spacing}; the fit and its law allow for that.")
    if capped:
        lines.append(
            f"{capped:,.0f} values are tied at the top, {samples.cap:.6g}. That is taken for a cap, such as a policy "
            f"or time limit: they are fitted as censored, and the tail index is that of the values before capping."
        )
    if samples.heap is not None:
        lines.append(
            f"Warning: {samples.ties(samples.heap):,.0f} values are tied at {samples.heap:.6g}, with "
            f"{samples.above(samples.heap):,.0f} above it. They are taken as they are. If that is a limit on some "
            "rows, the tail looks lighter than it is; fit the rows of each limit apart."
        )
    return lines


def _about_tail(fitted: TailFit, rows: list[IndexEstimate], chosen: IndexEstimate, options: FitOptions) -> list[str]:
    rule = "chosen by ordered tests of fit" if options.threshold is None else "as given"
    lines = [
        f"Threshold {chosen.threshold:.6g}, with {chosen.count:,.0f} values above it ({rule})",
        f"Tail index {chosen.tail_index:.3g}, {100 * options.confidence:g}% interval {chosen.ci_low:.3g} to "
        f"{chosen.ci_high:.3g} (generalised Pareto, profile likelihood)",
        *["One such law fits all the values, and the index follows it. The interval rests on the largest alone."]
        * fitted.one_law,
        f"  {'threshold':>12}  {'above it':>9}  {'index':>6}  interval",
    ]
    lines += [
        f"{' *'[row.count == chosen.count]} {row.threshold:12.6g}  {row.count:9,.0f}  {row.tail_index:6.3g}  "
        f"{row.ci_low:.3g} to {row.ci_high:.3g}"
        for row in rows
    ]
    return (
        lines + ["Warning: the tests of fit reject every threshold, so the interval is only a guide."] * fitted.rejected
    )


def _about_law(samples: Samples, fitted: TailFit | None, tail: ParetoTail | None, law_mean: float) -> list[str]:
    lines = [
        f"The data ends at a probability of {1 / samples.size:.1e}: 1e-8 is "
        f"{max(math.log10(1 / samples.size / DEPTH), 0):.1f} decades beyond it."
    ]
    if tail and math.isfinite(samples.cap):
        lines.append("The law below is clipped at the cap; without its clip, it is the law before capping.")
    elif tail and tail.share > DEPTH:
        reach = tail.isf(DEPTH)
        lines.append(
            f"There the fitted tail reaches {reach:.3g}, {reach / samples.values[-1]:.3g} times the largest "
            f"value; a queue's tail draws on larger values still."
        )
    means = f"Mean of the law below {law_mean:.6g}; of the data {samples.mean:.6g}"
    if tail and fitted and abs(tail.shape - max(fitted.tail.shape, 0)) > 1e-4:
        means += f" (to keep it, the law has index {tail.index:.3g}, which is within the interval)"
    lines.append(means)
    if abs(law_mean - samples.mean) > MEAN_TOLERANCE * samples.mean:
        lines.append(
            "Warning: the means differ, and so will the load. No tail that fits the data has the data's mean: with "
            "so heavy a tail, a sample's mean rests on its few largest values."
        )
    return lines


def _mean_with(samples: Samples, tail: ParetoTail | None) -> float:
    if tail is None:
        return samples.mean
    return samples.mean + tail.share * (tail.mean(samples.cap) - samples.mean_above(tail.origin))


def _about_cut(fitted: TailFit) -> str:
    return (
        f"Warning: the power law stops short at {fitted.samples.values[-1]:.6g}, as if larger values had been left "
        f"out. The index is that of the law before the cut, and the law below is the data as it is. If larger values "
        f"do occur, add to it: {inline_toml(_tail_keys(fitted.tail)).removeprefix('{ ').removesuffix(' }')}"
    )


def _examined(fitted: TailFit, options: FitOptions) -> tuple[dict[str, Any], list[str]]:
    """The fields of a Fit that describe the tail, and the lines of its report."""
    samples, chosen = fitted.samples, IndexEstimate.of(fitted, options.confidence)
    rows, count = by_threshold(fitted, chosen, options.confidence), samples.above(0) // 20
    chosen = replace(chosen, tail_index=fitted.tail.index)
    top, base = hill(samples, count), samples.at_rank(count)
    spoilt = math.isinf(top) or samples.grid[0] > COARSE_GRID * base or count < FEWEST_EXCEEDANCES
    verdict, sentences = judge(fitted, chosen, rows, math.nan if spoilt else top)
    lines = [*_about_tail(fitted, rows, chosen, options), f"Hill index of the top 5%: {top:.2f}"]
    lines += (rivals(fitted) if verdict == "heavy" else []) + sentences + [_about_cut(fitted)] * fitted.cut_off
    found = {key: value for key, value in asdict(chosen).items() if key != "count"}
    found |= {} if options.threshold is None else {"threshold": options.threshold}
    return found | {"verdict": verdict, "hill_index": top, "by_threshold": tuple(map(asdict, rows))}, lines


def _extrapolates(fitted: TailFit, verdict: str) -> bool:
    if math.isfinite(fitted.samples.cap):
        return verdict == "heavy"
    return not fitted.cut_off and (verdict != "light" or fitted.tail.shape > _BOUNDED_SHAPE)


def fit_samples(
    samples: Samples,
    options: FitOptions,
    source: dict[str, Any] | None = None,
    *,
    name: str = "x",
    mean_within: float | None = None,
    rate_errors: dict[str, float] | None = None,
) -> Fit:
    """`source` holds the keys that read the data again. With `mean_within`, a tail that would change the mean by
    that share or more is not used."""
    if samples.above(0) < FEWEST_VALUES and (samples.weights is None or not (samples.weights % 1).any()):
        raise InputError(f"needs at least {FEWEST_VALUES} positive values; there are {samples.above(0):.0f}", "data")
    lines = _about_data(samples)
    fitted = cut_off_tail(samples) if options.threshold is None else None
    if fitted is None and (options.threshold is not None or thresholds(samples)):
        fitted = fit_tail(samples, options.threshold)
    found: dict[str, Any] = {"verdict": "undecided"}
    keys: dict[str, Any] = {}
    if fitted is None:
        lines.append("Undecided: too few values stand out at the top to fit a tail. The law is the data as it is.")
    else:
        found, sentences = _examined(fitted, options)
        lines += sentences
        if _extrapolates(fitted, found["verdict"]):
            keys = {"extrapolate": "pareto"} | ({} if options.threshold is None else {"threshold": options.threshold})
        if keys and found["verdict"] == "undecided":
            lines.append("The law below follows the best estimate, and may understate the far tail many times over.")
    clip = {"clip": samples.cap} if keys and math.isfinite(samples.cap) else {}
    shares = samples.weights is not None and (samples.weights % 1).any()
    counted = {"observations": max(round(samples.size, 2), 2)} if shares else {}
    law = laws.Empirical(samples=samples, **keys, **clip, **counted)
    law_mean = _mean_with(samples, tail := tail_of(law))
    if mean_within is not None and not abs(law_mean - samples.mean) < mean_within * samples.mean:
        lines.append(
            f"Warning: the fitted tail would make the mean {law_mean:.6g}, so the law is the data as it is, and has "
            f"no values beyond the largest seen. Try another threshold ({option('threshold')})."
        )
        law, tail, keys, clip, law_mean = laws.Empirical(samples=samples, **counted), None, {}, {}, samples.mean
    lines += _about_law(samples, fitted, tail, law_mean)
    simple = nearest_simple_law(samples)
    if simple:
        quality = f"largest gap in probability {simple.gap:.3f}{': a poor fit' * simple.poor}"
        lines.append(f"Nearest simple law: {inline_toml(plain(simple.law))} ({quality})")
    pasted = {"law": "empirical"} | (source | keys | counted if source else _standalone(samples, tail, fitted)) | clip
    rates = {"rate_errors": rate_errors} if rate_errors else {}
    drawn = {"fitted law": law if tail else None, "nearest simple law": simple.law if simple else None}
    return Fit(
        count=round(samples.size),
        mean=samples.mean,
        largest=float(samples.values[-1]),
        toml=inline_toml(pasted | rates),
        law=replaced(law, **rates) if rates else law,
        law_mean=law_mean,
        simple_law=simple.law if simple else None,
        grid=samples.grid[0],
        cap=samples.cap,
        report=tuple(lines),
        _picture=SamplePicture(samples, fitted, drawn, options.confidence, name),
        **found,
    )
