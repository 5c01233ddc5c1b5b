"""Commands for measured and synthetic data: fit, replay and trace."""

import logging
import sys
from typing import Any, BinaryIO

import click

from gpuq.cli import options
from gpuq.errors import InputError


@click.command()
@options.data_file
@click.option("--kind", default="auto", metavar="samples|cdf|series|timestamps|flows", help="What the data are.")
@click.option("--duration", metavar="NAME|NUMBER", help="The column of the durations, or ends, of flows.")
@click.option("--threshold", type=float, help="Fit the tail above this value.")
@click.option("--gap", type=float, help="A longer gap between timestamps ends an on period or a flow.")
@click.option("--confidence", type=float, default=0.95, show_default=True)
@options.output("Draw the fit into this picture.")
@options.as_json
def fit(data: str, output: str | None, force: bool, as_json: bool, **keys: Any) -> None:
    """Fit a law, a Hurst parameter, on and off periods or flows to DATA, a file or - for standard input."""
    from gpuq.data.fit_result import figure_size, summary_of
    from gpuq.data.fitting import fit
    from gpuq.readers.options import options_as_flags
    from gpuq.results import plots
    from gpuq.results.text import json_text

    path = None if output is None else plots.check_picture(output, force)
    with options_as_flags():
        found = fit(data, **keys)
    if path:
        plots.save_figure(found.plot(plots.new_figure(*figure_size(found))), path)
    click.echo(json_text(summary_of(found)) if as_json else repr(found))


def _levels(context: Any, parameter: Any, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter("must be numbers, such as 10,100,1e3") from None


@click.command()
@options.data_file
@click.option("--capacity", type=float, help="Work served per slot, or per unit of time.  [with --servers: of each, 1]")
@click.option("--servers", type=options.Count(), help="Serve timed jobs in order on so many, and count their delays.")
@click.option("--delay", metavar="wait|sojourn", help="With --servers.  [default: wait]")
@click.option(
    "--per",
    metavar="slot|second",
    help="Is each row a slot, or a timed arrival?  [default: timed with --time, or with dates not evenly spaced]",
)
@click.option("--buffer", type=float, default=float("inf"), help="[default: infinite]")
@click.option("--measure", default="tail", metavar="tail|loss_rate|loss_fraction")
@click.option("--levels", callback=_levels, metavar="X,Y,...", help="[default: spread up to the largest content]")
@options.output("Also write a result file, to plot beside a model's.")
@options.as_json
def replay(data: str, output: str | None, force: bool, as_json: bool, **keys: Any) -> None:
    """Feed a trace through a queue, and print the observed tail and loss."""
    from gpuq.data.replaying import replay
    from gpuq.files import check_writable
    from gpuq.readers.options import options_as_flags
    from gpuq.results.hdf5 import write_result

    path = None if output is None else check_writable(output, force)
    with options_as_flags():
        result = replay(data, **keys)
    if path:
        write_result(result, path)
    options.show_result(result, as_json)


def _write_trace(columns: dict[str, Any], file: BinaryIO, suffix: str) -> None:
    import gzip

    import numpy as np
    import pyarrow
    import pyarrow.csv

    if suffix == ".gz":
        with gzip.GzipFile(filename="", fileobj=file, mode="wb", compresslevel=3, mtime=0) as packed:
            _write_trace(columns, packed, ".csv")  # type: ignore[arg-type]
    elif suffix == ".npy":
        np.save(
            file,
            np.rec.fromarrays(list(columns.values()), dtype=[(name, float) for name in columns])
            if len(columns) > 1
            else next(iter(columns.values())),
        )
    elif suffix in (".h5", ".hdf5"):
        import io

        import h5py

        with h5py.File(image := io.BytesIO(), "w", track_order=True) as table:
            table.update(columns)
        file.write(image.getbuffer())
    else:
        file.write(",".join(columns).encode() + b"\n")
        pyarrow.csv.write_csv(pyarrow.table(columns), file, pyarrow.csv.WriteOptions(include_header=False))


@click.command()
@click.argument("scenario", required=False)
@click.option("-n", "--rows", type=options.Count(), default=100_000, show_default=True, help="Slots, or customers.")
@click.option("--step", type=float, default=1.0, help="For fluid models, the length of a slot.  [default: 1]")
@click.option("--seed", type=options.Count(), help="[default: the scenario's, else fresh entropy]")
@click.option("--map", metavar="bernoulli|intermittent|pruthi", help="A chaotic map, in place of a scenario.")
@click.option("--d", type=float, help="The map's source is on above this.  [default: 0.5]")
@click.option("--m", type=float, help="Exponent of the map's silences.  [default: 1.7]")
@click.option("--m-on", type=float, help="Exponent of pruthi's on periods.  [default: 1.7]")
@click.option("--epsilon", type=float, help="Cuts off intermittent's longest silences.  [default: 0]")
@click.option("--peak-rate", type=float, help="Of the map's source.  [default: 1]")
@options.output("A .csv, .csv.gz, .npy or .h5 file.  [default: CSV on standard output]")
def trace(
    scenario: str | None, rows: int, step: float, seed: int | None, output: str | None, force: bool, **keys: Any
) -> None:
    """Write synthetic traffic from a scenario's model, or from a chaotic map."""
    from gpuq.data.chaotic import ChaoticMap
    from gpuq.engine.job import fresh_seed
    from gpuq.families.registry import model_trace
    from gpuq.families.traces import Extent
    from gpuq.files import check_writable, replacing
    from gpuq.results.hdf5 import read_scenario

    keys = {key: value for key, value in keys.items() if value is not None}
    if (scenario is None) == (not keys):
        raise InputError("give a scenario or --map with its options, but not both")
    path = None if output is None else check_writable(output, force)
    loaded = None if scenario is None else read_scenario(scenario)
    seed = loaded.run.seed if loaded and seed is None else seed
    extent = Extent(rows=rows, step=step, seed=fresh_seed() if seed is None else seed)
    columns = model_trace(loaded.model, extent) if loaded else ChaoticMap(**keys).trace(extent)
    if seed is None:
        logging.getLogger("gpuq").warning(f"seed {extent.seed}")
    if path is None:
        _write_trace(columns, sys.stdout.buffer, ".csv")
    else:
        with replacing(path) as file:
            _write_trace(columns, file, path.suffix.lower())


COMMANDS = (fit, replay, trace)
