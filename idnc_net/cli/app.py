"""The `idnc` command's entry point, and the one place where errors become advice and an exit status.

Everything slow to import is imported inside `main`, so that Ctrl-C during the start-up shows no traceback.
"""

import os
import sys

INTERRUPTED = 130


def run_as_process() -> None:
    """A receiver ends without taking the interpreter apart, which would hold up others that share its host."""
    try:
        main()
    except SystemExit as ending:
        if sys.argv[1:2] == ["receive"] and isinstance(ending.code, int) and _flush():
            os._exit(ending.code)
        raise


def _flush() -> bool:
    try:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
    except (OSError, ValueError):
        return False
    return True


def main() -> None:
    try:
        status = _run_interruptibly()
    except KeyboardInterrupt:
        status = INTERRUPTED
        _complain("interrupted")
    sys.exit(status)


def _run_interruptibly() -> int:
    """Ctrl-C ends the process at once. Whatever has something to tidy up sets a handler of its own.

    A KeyboardInterrupt would not do: inside an import, it can be printed and dropped, or become another error.
    """
    import signal

    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return _run()
    signal.signal(signal.SIGINT, _exit_at_once)
    try:
        return _run()
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _exit_at_once(number: int, frame: object) -> None:
    try:
        os.write(2, b"idnc: interrupted\n")
    finally:
        os._exit(INTERRUPTED)


def _run() -> int:
    if sys.platform == "win32":
        _complain("Windows is not supported: run idnc on Linux")
        return 2
    _fill_standard_descriptors()
    from idnc_net.cli.dispatch import dispatch
    from idnc_net.errors import IdncError, UsageError

    try:
        return dispatch(sys.argv[1:])
    except IdncError as error:
        _complain(str(error))
        return 2 if isinstance(error, UsageError) else 1
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            _complain(str(error))
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would complain again as it exits
        return 1


def _fill_standard_descriptors() -> None:
    """A closed one would go to the next file or socket opened, and the log would be written into that."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(fd)


def _complain(problem: str) -> None:
    from idnc_net.cli.display.lines import tell

    tell(f"idnc: {problem}")
