"""The `fwdesign` command."""

import gc
import os
import sys
import warnings

import click

from fwdesign.cli.commands import fwdesign
from fwdesign.cli.output import BAD_INPUT, complain
from fwdesign.errors import InputError


def main() -> None:
    gc.freeze()  # Collections, and the exit, need not walk through all that was imported.
    warnings.showwarning = lambda message, *_: complain("warning", str(message))
    try:
        status = fwdesign.main(prog_name="fwdesign", standalone_mode=False)
        sys.stdout.flush()
    except click.ClickException as error:
        error.show()
        status = BAD_INPUT
    except InputError as error:
        complain("error", str(error))
        status = BAD_INPUT
    except MemoryError:
        complain("error", "Out of memory. Use the default method, or fewer regressors.")
        status = 1
    except (KeyboardInterrupt, click.Abort):
        complain("error", "Interrupted before there was a result. Nothing was written.")
        status = 130
    except BrokenPipeError:  # The reader of a pipe, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 0
    gc.freeze()
    sys.exit(status)
