"""The entry point. Exit status: 0 for success, 1 for a failed cross-check, 2 for bad input, and 128 plus a signal.

Little is imported here, so that an interruption is handled from the first moment.
"""

import contextlib
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def main(arguments: Sequence[str] | None = None) -> int:
    received: list[int] = []
    try:
        with _interruptible(received), warnings.catch_warnings():
            return _run(arguments)
    except BaseException as error:  # a library that is interrupted as it loads may raise anything
        if not received and not isinstance(error, KeyboardInterrupt):
            raise
        print("Interrupted.", file=sys.stderr)
        return 128 + (received or [signal.SIGINT])[0]


@contextlib.contextmanager
def _interruptible(received: list[int]) -> Iterator[None]:
    """Make each signal to stop unwind the stack as Ctrl-C does, so that temporary files are removed."""

    def stop(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    usual, ours = (signal.SIG_DFL, signal.default_int_handler), threading.current_thread() is threading.main_thread()
    before = {each: signal.signal(each, stop) for each in _SIGNALS if ours and signal.getsignal(each) in usual}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _run(arguments: Sequence[str] | None) -> int:
    import click

    from cvxbmal.cli.commands import cvxbmal
    from cvxbmal.cli.terminal import say
    from cvxbmal.core.errors import InputError

    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", err=True)
    try:
        return cvxbmal.main(arguments, prog_name="cvxbmal", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        say(error.format_message())
        return 0
    except click.ClickException as error:
        say(f"Error: {error.format_message()} See --help.", err=True)
    except InputError as error:
        say(f"Error: {error}", err=True)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        say(f"Error: {error.strerror or error}{where}. Check the files and the disk, and run again.", err=True)
    except MemoryError:
        say("Error: Out of memory. Use fewer rows or a smaller model.", err=True)
    except click.Abort:
        raise KeyboardInterrupt from None
    return 2
