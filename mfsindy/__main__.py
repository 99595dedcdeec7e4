"""Makes `python -m mfsindy` run the `mfsindy` command."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # `python -m` puts the working folder first, where a user's signal.py would hide Python's own.
    if Path(sys.path[0]) == Path.cwd():
        sys.path.append(sys.path.pop(0))
    from mfsindy.cli import main

    main()
