"""The `fwdesign` command. Nothing slow is imported until Ctrl-C has been provided for."""

import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

FAILED, INTERRUPTED = 1, 130
NO_RESULT = "Interrupted before there was a result. Nothing was written."


def main() -> None:
    with _ctrl_c_exits():
        import click

        from fwdesign.cli.commands import fwdesign
        from fwdesign.cli.output import BAD_INPUT, DONE, complain
        from fwdesign.support.errors import InputError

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
        status = FAILED
    except (KeyboardInterrupt, click.Abort):
        complain("error", NO_RESULT)
        status = INTERRUPTED
    except BrokenPipeError:  # The reader of a pipe, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = DONE
    gc.freeze()
    sys.exit(status)


@contextmanager
def _ctrl_c_exits() -> Iterator[None]:
    """Exit without raising: an import may swallow KeyboardInterrupt, or make it an ImportError."""

    def leave(*_: object) -> None:
        print(f"error: {NO_RESULT}", file=sys.stderr, flush=True)
        os._exit(INTERRUPTED)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
