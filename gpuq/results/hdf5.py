"""Result files; docs/files.md gives the format. They are built and parsed in memory, so HDF5 never needs a lock."""

import io
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.files import replacing
from gpuq.results.moments import Moments
from gpuq.results.record import ADDED, ATTRIBUTES, DATASETS, Record, scenario_of
from gpuq.results.state import FORMAT_1, Cell, Curve, Origin, Part, Segment, State
from gpuq.scenario.scenario import Scenario
from gpuq.scenario.text import read_scenario_file

FORMAT_VERSION = 3
MAX_BYTES = 2**32
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PLAN_COLUMNS = 8
_TEXT = h5py.string_dtype()


def _put(group: Any, name: str, values: Any) -> Any:
    values = np.asarray(values)
    is_text = values.dtype.kind == "U"
    return group.create_dataset(
        name, data=values.astype(object) if is_text else values, dtype=_TEXT if is_text else None
    )


def _get(group: Any, name: str) -> Any:
    """By the low-level interface, which has less overhead on the small datasets of a thousand shards."""
    if group.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
        raise ValueError(f"{name} is not stored in the file itself")
    dataset = h5py.h5d.open(group.id, name.encode())
    shape, kind, layout = dataset.shape, dataset.dtype, dataset.get_create_plist()
    if layout.get_external_count() or layout.get_layout() == h5py.h5d.VIRTUAL:
        raise ValueError(f"{name} is not stored in the file itself")
    if math.prod(shape) * kind.itemsize > MAX_BYTES:
        raise ValueError(f"{name} is too large")
    values = np.zeros(shape, kind)
    if values.size:
        dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
    return np.array([text.decode() for text in values.flat], dtype=str).reshape(shape) if kind.kind == "O" else values


def write_result(result: Record, path: Path) -> None:
    image = io.BytesIO()
    with h5py.File(image, "w", track_order=True) as file:
        file.attrs.update(format="gpuq", format_version=FORMAT_VERSION)
        file.attrs.update({name: getattr(result, name) for name in ATTRIBUTES})
        file.attrs.update(dimensions=json.dumps([*result.sweep, "level"]), details=json.dumps(result.details))
        scales = []
        for name, values in (result.sweep | {"level": result.level}).items():
            scales.append(_put(file, name.replace("/", "_"), values))
            scales[-1].make_scale(name)
        for name in DATASETS:
            dataset = _put(file, name, getattr(result, name))
            for axis, scale in enumerate(scales):
                dataset.dims[axis].attach_scale(scale)
        if result._state:
            _write_state(file.create_group("state"), result._state)
    with replacing(path) as output:
        output.write(image.getbuffer())


def _write_state(group: Any, state: State) -> None:
    group.attrs["identity"] = state.identity
    _put(group, "seeds", np.array(state.seeds, dtype=np.int64))
    _put(group, "shards", np.array(state.shards, dtype=np.int64).reshape(-1, 2))
    _put(group, "unfinished", np.array(state.unfinished, dtype=np.int64).reshape(-1, 2))
    group.attrs.update(cells=len(state.cells), curves=len(state.curves), data_confidence=state.data_confidence)
    places = [(index, level) for index, curve in enumerate(state.curves) for level in curve]
    _put(group, "curve_levels", np.array(places, dtype=float).reshape(-1, 2))
    cells = state.all_cells
    owners = [index for index, cell in enumerate(cells) for _ in cell.earlier]
    plans = cells + [old for cell in cells for old in cell.earlier]
    _put(group, "earlier", np.array(owners, dtype=np.int64))
    _put(
        group,
        "plans",
        [
            (
                cell.minimum,
                cell.doubt,
                cell.certain,
                cell.lower_bound,
                cell.cutoff,
                cell.relative_doubt,
                cell.largest_score,
                cell.is_hazard,
            )
            for cell in plans
        ],
    )
    _put(group, "caveats", [cell.caveat for cell in plans])
    _put(group, "origins", [(cell.method, *cell.origin) for cell in plans])
    segments = [(index, segment) for index, cell in enumerate(plans) for segment in cell.segments]
    _put(group, "segments", np.array([(index, s.key, s.start) for index, s in segments], dtype=np.int64).reshape(-1, 3))
    _put(group, "moments", np.array([s.moments.as_row() for _, s in segments], dtype=float).reshape(-1, 10))
    samples = group.create_group("samples")
    for reference, values in state.samples.items():
        _put(samples, reference, values)


def _read_plans(file: Any, methods: Array) -> tuple[list[Cell], list[int]]:
    """Each cell's own plan, those of the curves, then the earlier ones; and the plans that those belong to."""
    group = file["state"]
    numbers, caveats = _get(group, "plans"), _get(group, "caveats").tolist()
    numbers = np.pad(numbers, ((0, 0), (0, _PLAN_COLUMNS - numbers.shape[1])))  # older formats have fewer
    if file.attrs["format_version"] == 1:
        owners = []
        origins = [
            ("" if method == "none" and not caveat else method, file.attrs["gpuq_version"], FORMAT_1)
            for method, caveat in zip(methods.ravel().tolist(), caveats, strict=True)
        ]
    else:
        origins, owners = _get(group, "origins").tolist(), _get(group, "earlier").tolist()
    plans = [
        Cell(
            method,
            int(minimum),
            doubt,
            caveat,
            certain,
            lower_bound=bound,
            cutoff=cutoff,
            relative_doubt=share,
            largest_score=largest,
            is_hazard=bool(hazard),
            origin=Origin(*origin),
        )
        for (method, *origin), (minimum, doubt, certain, bound, cutoff, share, largest, hazard), caveat in zip(
            origins, numbers.tolist(), caveats, strict=True
        )
    ]
    return plans, owners


def _read_state(file: Any, columns: dict[str, Any], *, with_samples: bool = True) -> State:
    group, (plans, owners) = file["state"], _read_plans(file, columns["method"])
    for (index, key, start), row in zip(_get(group, "segments").tolist(), _get(group, "moments").tolist(), strict=True):
        plans[index].segments.append(Segment(key, start, Moments.from_row(row)))
    cells = plans[: group.attrs.get("cells", size := columns["method"].size)]
    for cell, asymptotic in zip(cells[:size], columns["asymptotic"].ravel().tolist(), strict=True):
        cell.asymptotic = asymptotic
    places = _get(group, "curve_levels").tolist() if "curve_levels" in group else []
    curves = [Curve() for _ in range(min(group.attrs.get("curves", 0), len(cells)))]
    for (index, level), cell in zip(places, plans[len(cells) : len(cells) + len(places)], strict=True):
        curves[int(index)][level] = cell
    for index, old in zip(owners, plans[len(cells) + len(places) :], strict=True):
        plans[index].earlier.append(old)
    shards = list(map(tuple, _get(group, "shards").tolist()))
    unfinished = list(map(tuple, _get(group, "unfinished").tolist())) if "unfinished" in group else []
    samples = {reference: _get(group["samples"], reference) for reference in group["samples"]} if with_samples else {}
    seeds, data_confidence = _get(group, "seeds").tolist(), float(group.attrs.get("data_confidence", 0))
    return State(group.attrs["identity"], cells, seeds, shards, samples, unfinished, curves, data_confidence)


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    """A result file of a version that this gpuq reads. Whatever goes wrong in reading it becomes an InputError."""
    try:
        with open(os.fspath(path), "rb") as source:
            if source.read(len(_SIGNATURE)) != _SIGNATURE:
                raise InputError(f"{path} is not a gpuq result: it is not an HDF5 file")
            source.seek(0)
            small = os.fstat(source.fileno()).st_size < 2**20
            with h5py.File(io.BytesIO(source.read()) if small else source, "r") as file:
                _check_format(file.attrs, path)
                yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        if getattr(error, "strerror", None) and getattr(error, "filename", None):
            raise InputError(f"cannot read {path}: {error.strerror}") from None  # type: ignore[union-attr]
        raise InputError(f"{path} is damaged, or not a gpuq result ({error})") from None


def _check_format(attributes: Any, path: object) -> None:
    if attributes.get("format") != "gpuq":
        raise InputError(f"{path} is an HDF5 file, but not a gpuq result")
    if (version := attributes["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from gpuq {attributes.get('gpuq_version')}; "
            f"this gpuq reads up to version {FORMAT_VERSION}, so upgrade it"
        )


def read_record(path: str | os.PathLike[str]) -> Record:
    with _opened(path) as file:
        return _read(file)


def load_part(path: str | os.PathLike[str]) -> Part:
    """Only what merging needs, which takes half the time."""
    with _opened(path) as file:
        attributes, columns = file.attrs, {name: _get(file, name) for name in ("method", "asymptotic")}
        state = _read_state(file, columns, with_samples=False) if "state" in file else None
        return Part(state, attributes["backend"], attributes["device"], float(attributes["seconds"]))


def _read(file: Any) -> Record:
    attributes = {name: value.item() if isinstance(value, np.generic) else value for name, value in file.attrs.items()}
    axes = {name: _get(file, name.replace("/", "_")) for name in json.loads(attributes["dimensions"])}
    columns = {name: _get(file, name) for name in DATASETS if name in file or name not in ADDED}
    state = _read_state(file, columns) if "state" in file else None
    if state and "allowance" not in columns:
        columns["allowance"] = np.reshape([cell.doubt for cell in state.cells], columns["estimate"].shape)
    if any(values.shape != tuple(map(len, axes.values())) for values in columns.values()):
        raise ValueError("the shapes of its datasets differ")
    return Record(
        level=axes.pop("level"),
        sweep=axes,
        details=json.loads(attributes["details"]),
        _state=state,
        **columns,
        **{name: attributes[name] for name in ATTRIBUTES},
    )


def holds_nothing_else(path: str | os.PathLike[str]) -> bool:
    """Whether the file is empty or a result."""
    try:
        return os.path.isfile(path) and (os.path.getsize(path) == 0 or read_record(path) is not None)
    except InputError:
        return False


def read_scenario(path: str | os.PathLike[str]) -> Scenario:
    """From a scenario file, or from the result file of an earlier run."""
    return scenario_of(read_record(path)) if _is_hdf5(path) else read_scenario_file(path)


def _is_hdf5(path: str | os.PathLike[str]) -> bool:
    if not os.path.isfile(path):  # a pipe can be read only once
        return False
    with suppress(OSError), open(path, "rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE
    return False
