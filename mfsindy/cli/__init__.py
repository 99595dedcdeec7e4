"""The `mfsindy` command.

Each subcommand is the function `run` in the module of its name. That module is only imported when it runs, so
that help is instant.
"""

import atexit
import codecs
import gc
import logging
import sys
from collections.abc import Sequence
from importlib import import_module

from mfsindy.cli.arguments import build_parser
from mfsindy.errors import InputError, JobError, SaveError
from mfsindy.interruptions import memory_errors


class _StderrHandler(logging.Handler):
    """Logs to standard error, and looks that up for every record because a progress bar swaps it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def _replace_with_ascii(error: UnicodeError) -> tuple[str | bytes, int]:
    """Return ASCII for characters that the terminal cannot show, so that the equations are still printed."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].replace("±", "+/-").replace("×", "x")
    return text.encode("ascii", "backslashreplace").decode(), error.end


def prepare_process() -> None:
    """Set up logging, output encoding and garbage collection, for the command or a worker of a sweep."""
    # The garbage collector would walk the million objects of torch and SymPy as they load, and at exit.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    codecs.register_error("mfsindy", _replace_with_ascii)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="mfsindy")
    logger = logging.getLogger("mfsindy")
    if not any(isinstance(handler, _StderrHandler) for handler in logger.handlers):
        logger.addHandler(_StderrHandler())
        logger.setLevel(logging.INFO)
        logger.propagate = False


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command. It exits with 2 for bad input, and with 1 if a job could not finish or be written."""
    words = list(sys.argv[1:] if argv is None else argv)
    # All that follows `train` is Hydra's, its --help too.
    arguments = build_parser().parse_args(words[:1] if words[:1] == ["train"] else words)
    arguments.words = words[1:]
    arguments.is_program = argv is None  # as opposed to a call from Python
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
        where = f": {error.filename}" if error.filename else ""
        _fail(f"{error.strerror or error}{where}.", 1)
    except (MemoryError, JobError) as error:
        _fail(str(error), 1)
    except KeyboardInterrupt:
        _fail("Interrupted. With the same output folder, the command resumes from its checkpoint.", 130)


def _fail(message: str, code: int) -> None:
    """Print the message as one paragraph, and exit with the code."""
    print(f"Error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(code)
