"""Flags that several commands share."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from gpuq.results.result import Result

Decorator = Callable[[Any], Any]
NOT_OK = 3


class Count(click.ParamType):
    """A whole number, also written as 1e6 or 1_000_000."""

    name = "integer"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        for kind in (int, float):
            try:
                return kind(value)
            except ValueError:
                continue
        self.fail(f"{value!r} is not a number", param, ctx)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def output(text: str, *, required: bool = False) -> Decorator:
    return together(
        click.option("-o", "--output", metavar="FILE", required=required, help=text),
        click.option("--force", is_flag=True, help="Replace that file if it exists."),
    )


def _silence(context: Any, parameter: Any, quiet: bool) -> bool:
    if quiet:
        logging.getLogger("gpuq").setLevel(logging.ERROR)
    return quiet


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
quiet = click.option("-q", "--quiet", is_flag=True, callback=_silence, help="No progress bar and no remarks.")
run_keys = together(
    click.option("--rtol", type=float, help="Half-width of the interval over the estimate.  [default: 0.01]"),
    click.option("--confidence", type=float, help="[default: 0.95]"),
    click.option("--max-seconds", type=float, help="Time limit; inf for none.  [default: 600]"),
    click.option("--seed", type=Count(), help="[default: fresh entropy]"),
    click.option("--method", metavar="auto|conditional|importance|crude"),
    click.option("--backend", metavar="auto|cuda|cpu|numpy"),
    click.option(
        "--data-error/--no-data-error", default=None, help="Also give an interval with the sampling error of the data."
    ),
    click.option("--threads", type=int, help="[default: all allowed cores]"),
    click.option("--scheduler", metavar="ADDRESS", help="Spread the run over this Dask cluster."),
)
data_file = together(
    click.argument("data"),
    click.option(
        "-c", "--column", metavar="NAME|NUMBER", help="The column of sizes or durations; numbers count from 1."
    ),
    click.option("--time", metavar="NAME|NUMBER", help="The column of timestamps."),
    click.option("--weights", metavar="NAME|NUMBER", help="The column that tells how often each value occurs."),
    click.option("--missing", type=float, multiple=True, help="A number that marks a missing value, such as -1."),
    click.option("--decimal", metavar=".|,", help="The decimal mark, where the file leaves it open."),
    click.option("--encoding", help="The code page, if not UTF-8, UTF-16 or Windows-1252."),
    click.option("--dates", metavar="dmy|mdy|ymd", help="The order in dates such as 01/02/24, where it is open."),
    click.option("--sheet", metavar="NAME|NUMBER", help="The sheet of a workbook, or the file in an archive."),
)


def show_result(result: "Result", as_json: bool) -> int:
    """Prints it, and returns the exit status that it deserves."""
    from gpuq.results import text

    click.echo(text.as_json(result) if as_json else text.as_table(result))
    return 0 if (result.status == "ok").all() else NOT_OK
