"""The group of commands, and how errors become exit statuses."""

import logging
import os
import sys
from collections.abc import Sequence

import click

from gpuq import __version__
from gpuq.cli import data, results, simulation
from gpuq.errors import InputError, RunFailure
from gpuq.text import printable

app = click.Group(
    "gpuq",
    commands=[*simulation.COMMANDS, *results.COMMANDS, *data.COMMANDS],
    help="How likely is a queue fed by heavy-tailed traffic to overflow?",
    epilog="Exit status: 0 done; 1 failure; 2 bad input; 3 written, but some level is not ok; 128 + signal if stopped.",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
click.version_option(__version__, prog_name="gpuq")(app)


def _fail(message: object, status: int) -> int:
    click.echo(f"gpuq: error: {printable(str(message))}", err=True)
    return status


def execute(arguments: Sequence[str] | None) -> int:
    log, handler = logging.getLogger("gpuq"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("gpuq: %(message)s"))
    log.addHandler(handler)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return app.main(arguments, prog_name="gpuq", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except InputError as error:
        return _fail(error, 2)
    except (click.Abort, KeyboardInterrupt):
        return 130
    except (RunFailure, OSError, MemoryError) as error:
        return _fail(str(error) or "out of memory", 1)
    except Exception as error:
        if os.environ.get("GPUQ_TRACEBACK"):
            raise
        return _fail(f"{type(error).__name__}: {error} (a bug in gpuq; GPUQ_TRACEBACK=1 shows where)", 1)
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
