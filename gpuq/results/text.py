"""Results as a table, JSON or CSV."""

import csv
import io
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpuq.families.measures import MEASURES
from gpuq.results.record import ADDED, ATTRIBUTES, DATASETS, Record, measure_of
from gpuq.text import printable, spreadsheet_safe


def _rows(result: Record) -> Iterator[dict[str, Any]]:
    axes = result.sweep | {"level": result.level}
    for index in np.ndindex(result.estimate.shape):
        place = {name: values[i].item() for (name, values), i in zip(axes.items(), index, strict=True)}
        yield place | {name: getattr(result, name)[index].item() for name in DATASETS}


def number(value: Any, digits: int = 4) -> str:
    if isinstance(value, str):
        return value
    return "-" if math.isnan(value) else f"{value:.{digits - 1}e}" if 0 < abs(value) < 0.01 else f"{value:.{digits}g}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
    )


def as_table(result: Record) -> str:
    measure, share = measure_of(result), f"{100 * result.confidence:g}%"
    usual = measure.level_label == MEASURES[result.measure].level_label and not measure.is_chance
    data_ends = ("data_low", "data_high") * (not np.isnan(result.data_low).all())
    table = [
        [
            *result.sweep,
            "level" if usual else measure.level_label,
            measure.value_label,
            f"{share} low",
            f"{share} high",
            "+-",
            *(name.replace("_", " ") for name in data_ends),
            "asymptotic",
            "replications",
            "method",
            "status",
        ]
    ]
    notes, digits = dict[str, list[str]](), 6 if measure.is_chance else 4
    for row in _rows(result):
        place = [row[name] if isinstance(row[name], str) else f"{row[name]:.10g}" for name in (*result.sweep, "level")]
        width = (row["ci_high"] - row["ci_low"]) / 2 / row["estimate"] if row["estimate"] > 0 else math.nan
        values = [number(row[name], digits) for name in ("estimate", "ci_low", "ci_high")]
        spread = "-" if math.isnan(width) else f"{width:.2%}"
        table.append(
            [
                *place,
                *values,
                spread,
                *(number(row[name], digits) for name in data_ends),
                number(row["asymptotic"], digits),
                f"{row['replications']:,}",
                row["method"],
                row["status"],
            ]
        )
        if row["note"]:
            notes.setdefault(row["note"], []).append("/".join(place))
    observed = result._state is None
    if observed:
        table = [row[:2] for row in table]
    lines = [printable(result.title)] * bool(result.title) + [aligned(table)]
    lines += [
        printable(f"at {', '.join(at[:8])}{', ...' * (len(at) > 8)}: {note}")
        for note, at in notes.items()
        if not observed
    ]
    lines += [printable(f"{name.replace('_', ' ')}: {number(item, 7)}") for name, item in result.details.items()]
    lines += [printable(f"{result.backend} ({result.device}), seed {result.seed}, {result.seconds:.2f} s")] * (
        not observed
    )
    return "\n".join(lines)


def json_text(value: Any) -> str:
    """Strict JSON: NaN and the infinities become null."""

    def strict(item: Any) -> Any:
        item = item.tolist() if isinstance(item, np.ndarray | np.generic) else item
        if isinstance(item, dict):
            return {key: strict(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [strict(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(strict(value), indent=1)


def as_json(result: Record) -> str:
    return json_text({name: getattr(result, name) for name in ("level", "sweep", *DATASETS, *ATTRIBUTES, "details")})


def as_csv(result: Record) -> str:
    rows = [row | {"measure": result.measure, "title": result.title} for row in _rows(result)]
    names = sorted(rows[0], key=ADDED.__contains__)  # later columns go last, so that the others keep their places
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in [names, *([row[name] for name in names] for row in rows)]:
        writer.writerow(printable(spreadsheet_safe(cell)) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue().rstrip("\n")
