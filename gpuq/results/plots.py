"""Results as pictures."""

import logging
import os
import textwrap
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.families.measures import MEASURES
from gpuq.files import check_writable, replacing
from gpuq.results.record import Record, measure_of
from gpuq.text import printable

_MOST_LABELS = 16
_BAND_ALPHA = 0.12
_OPEN_BAND, _DEEPEST_BAND = 2, 1e6  # times the highest value, and under the lowest: further would flatten the curves


def new_figure(width: float = 7, height: float = 4.6) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def check_picture(output: str | os.PathLike[str], force: bool) -> Path:
    from matplotlib.backend_bases import FigureCanvasBase

    if Path(output).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{output} must end in .png, .svg, .pdf or another picture format", "output")
    return check_writable(output, force)


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # said by _show
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def _lacking(font_file: Any, characters: set[str]) -> set[str]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(font_file)
    except (OSError, RuntimeError):
        return characters
    return {character for character in characters if not (font.scalable and font.get_char_index(ord(character)))}


def _show(text: Any, content: str) -> None:
    """Users' text as it is, with installed fonts for the characters that the usual one lacks."""
    from matplotlib import font_manager

    families, manager = list(text.get_fontfamily()), font_manager.fontManager
    lacking = _lacking(manager.findfont(text.get_fontproperties()), set(content) - {"\n"})
    if lacking:
        for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
            with suppress(OSError, RuntimeError):  # installed since matplotlib last looked
                manager.addfont(file)
    for font in sorted(manager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)):
        if lacking and "Last Resort" not in font.name and (left := _lacking(font.fname, lacking)) != lacking:
            families, lacking = [*families, font.name], left
    if lacking:
        logging.getLogger("gpuq").warning(
            f"no installed font has {' '.join(sorted(lacking))}; install one, such as Noto"
        )
    text.set(text=content, fontfamily=families, parse_math=False, usetex=False)


def set_title(ax: Any, title: str) -> None:
    _show(ax.set_title(""), textwrap.fill(printable(title), 70, max_lines=3))


def _misfit(x: Array, y: Array) -> float:
    return float(np.std(y - np.polyval(np.polyfit(x - x.mean(), y, 1), x - x.mean())))


def _suits_log_levels(curves: list[tuple[Array, Array]]) -> bool:
    """Power tails are straight against the logarithm of the level, and exponential ones against the level."""
    votes = 0.0
    for level, value in curves:
        shown = (value > 0) & (level > 0)
        x, y = level[shown], np.log(value[shown])
        if x.size:
            reach = x.max() / x.min()
            straighter = _misfit(np.log(x), y) < _misfit(x / x.max(), y) if len(np.unique(x)) > 2 else reach > 20
            votes += np.log(reach) * (1 if straighter or reach > 1000 else -1)  # the widest curves need it most
    return bool(votes > 0)


def _draw_data_band(ax: Any, level: Array, value: Array, low: Array, high: Array, colour: Any) -> None:
    """An end that is infinite, or too far down to show, is drawn at a limit and marked with an arrow."""
    if np.isnan(low).all() or np.isnan(value).all():
        return
    top = _OPEN_BAND * np.nanmax(np.append(value, high[np.isfinite(high)]))
    bottom, shown = np.nanmin(value) / _DEEPEST_BAND, np.isfinite(low)
    ends = np.maximum(low, bottom), np.clip(high, bottom, top)
    ax.fill_between(level, *ends, where=shown, color=colour, alpha=_BAND_ALPHA, linewidth=0)
    ax.vlines(level[shown], ends[0][shown], ends[1][shown], color=colour, alpha=2 * _BAND_ALPHA, linewidth=1)
    for beyond, height, marker in ((low < bottom, bottom, "1"), (shown & (high > top), top, "2")):
        ax.plot(level[beyond], np.full(beyond.sum(), height), marker, color=colour)


def _draw_curve(ax: Any, result: Record, point: tuple[int, ...]) -> Any:
    order = np.argsort(result.level)
    level, status = result.level[order], result.status[point][order]
    value, low, high, theory = (
        getattr(result, name)[point][order] for name in ("estimate", "ci_low", "ci_high", "asymptotic")
    )
    value = np.where((value > 0) & np.isfinite(value), value, np.nan)
    if result._state is None:
        return ax.plot(level, value, marker=".", linewidth=1, linestyle=":")[0]
    trusted = status != "unreliable"
    (line,) = ax.plot(
        level, np.where(trusted, value, np.nan), marker="o", markersize=4, markevery=(status == "ok").tolist()
    )
    colour = line.get_color()
    ax.fill_between(level, np.maximum(low, value / 100), high, where=trusted, color=colour, alpha=0.25, linewidth=0)
    _draw_data_band(ax, level, value, result.data_low[point][order], result.data_high[point][order], colour)
    ax.plot(
        level,
        np.where((theory > 0) & np.isfinite(theory) & (theory <= MEASURES[result.measure].ceiling), theory, np.nan),
        "--",
        color=colour,
        linewidth=1,
    )
    ax.plot(level[status == "imprecise"], value[status == "imprecise"], "o", color=colour, markerfacecolor="white")
    ax.plot(level[~trusted], value[~trusted], "x", color=colour)
    unseen = ~trusted & np.isnan(value) & np.isfinite(high) & (result.replications[point][order] > 0)
    ax.plot(level[unseen], high[unseen], "v", color=colour, markerfacecolor="white")
    return line


def draw_results(ax: Any, results: Sequence[Record]) -> None:
    from matplotlib.lines import Line2D

    handles, labels, curves = [], [], []
    for position, result in enumerate(results):
        for point in np.ndindex(result.estimate.shape[:-1]):
            place = [
                f"{key.removeprefix('model.')} = {values[i]}"
                for (key, values), i in zip(result.sweep.items(), point, strict=True)
            ]
            name = [result.title or f"result {position + 1}"] if len(results) > 1 else []
            handles.append(_draw_curve(ax, result, point))
            label = ", ".join(name + place) or ("estimate" if result._state else "observed")
            values = result.estimate[point]
            labels.append(
                label + " (no value)" * bool(np.isnan(values).all()) + " (infinite)" * bool(np.isinf(values).all())
            )
            curves.append((result.level, np.where(np.isfinite(values), values, np.nan)))
    handles, labels = handles[:_MOST_LABELS], labels[:_MOST_LABELS]

    simulated = [result for result in results if result._state]
    hollow = {"markerfacecolor": "white", "linestyle": ""}
    keys: list[tuple[str, dict[str, Any], bool]] = [
        ("asymptote", {"linestyle": "--", "linewidth": 1}, any((r.asymptotic > 0).any() for r in simulated)),
        (
            "with the data's error",
            {"linewidth": 8, "alpha": 2 * _BAND_ALPHA},
            any(not np.isnan(r.data_low).all() for r in simulated),
        ),
        ("imprecise", {"marker": "o", **hollow}, any((r.status == "imprecise").any() for r in simulated)),
        (
            "unreliable",
            {"marker": "x", **hollow},
            any(((r.status == "unreliable") & (r.estimate > 0)).any() for r in simulated),
        ),
        (
            "not reached: upper bound",
            {"marker": "v", **hollow},
            any(((r.status == "unreliable") & (r.estimate == 0)).any() for r in simulated),
        ),
    ]
    handles += [Line2D([], [], color="0.3", **style) for _, style, used in keys if used]
    labels += [label for label, _, used in keys if used]
    legend = ax.legend(handles, ["."] * len(handles), fontsize="small", frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        _show(text, printable(label)[:80])

    meanings = list(dict.fromkeys(map(measure_of, results)))
    set_level_scale, set_chance_scale = ax.set_xscale, ax.set_yscale
    if all(measure.is_chance for measure in meanings):  # the same curves, on their side; rarer is to the right
        curves = [(value[~np.isnan(value)], level[~np.isnan(value)]) for level, value in curves]
        set_level_scale, set_chance_scale = ax.set_yscale, ax.set_xscale
        ax.xaxis.set_inverted(True)
    if any((value > 0).any() for _, value in curves):
        set_chance_scale("log")
    if _suits_log_levels(curves):
        levels = np.concatenate([level for level, _ in curves])
        set_level_scale(
            **({"value": "log"} if levels.min() > 0 else {"value": "symlog", "linthresh": levels[levels > 0].min()})
        )
    ax.set_xlabel(", ".join(dict.fromkeys(measure.level_label for measure in meanings)))
    ax.set_ylabel(", ".join(measure.value_label for measure in meanings))
    set_title(ax, results[0].title if len(results) == 1 else "")
    ax.grid(alpha=0.25)
