"""The `mfsindy` command. Each subcommand imports what it needs when it runs, so help is instant."""

import atexit
import codecs
import gc
import logging
import sys
from collections.abc import Sequence
from importlib import import_module

from mfsindy.cli.arguments import parser
from mfsindy.errors import InputError, JobError, SaveError
from mfsindy.interruptions import memory_errors


class _Stderr(logging.Handler):
    """Looks the stream up at every record, because a progress bar swaps it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(
            "Warning: " * (record.levelno == logging.WARNING) + record.getMessage(),
            file=sys.stderr,
            flush=True,
        )


def _spelled_out(error: UnicodeError) -> tuple[str | bytes, int]:
    """A narrow code page must not lose the equations."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].replace("±", "+/-").replace("×", "x")
    return text.encode("ascii", "backslashreplace").decode(), error.end


def prepare_process() -> None:
    """For the command, and again for each worker that a launcher starts."""
    # The collector would walk the million objects of torch and SymPy as they load, and again at the exit.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    codecs.register_error("mfsindy", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="mfsindy")
    logger = logging.getLogger("mfsindy")
    if not any(isinstance(handler, _Stderr) for handler in logger.handlers):
        logger.addHandler(_Stderr())
        logger.setLevel(logging.INFO)
        logger.propagate = False


def main(argv: Sequence[str] | None = None) -> None:
    """Exits with 2 for bad input, and with 1 if a run could not finish or be written."""
    words = list(sys.argv[1:] if argv is None else argv)
    # All that follows `train` is Hydra's, its --help too.
    arguments = parser().parse_args(words[:1] if words[:1] == ["train"] else words)
    arguments.words, arguments.is_program = words[1:], argv is None
    prepare_process()
    try:
        with memory_errors():
            import_module(f"mfsindy.cli.{arguments.command}").run(arguments)
    except InputError as error:
        _fail(str(error), 2)
    except SaveError as error:
        _fail(f"{error} The equations above were not saved in full.", 1)
    except BrokenPipeError:  # as in `mfsindy simulate DIR | head`
        sys.stdout = None
        sys.exit(1)
    except OSError as error:
        _fail(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}.", 1)
    except (MemoryError, JobError) as error:
        _fail(str(error), 1)
    except KeyboardInterrupt:
        _fail("Interrupted. With the same output folder, the command resumes from its checkpoint.", 130)


def _fail(message: str, code: int) -> None:
    print(f"Error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(code)
