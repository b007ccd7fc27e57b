"""Lines for the user, on a standard error that may be closed at any time."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """With any code that would steer a terminal spelled out, as a file's name may hold them."""
    return _CONTROLS.sub(lambda code: ascii(code[0])[1:-1], text)


def tell(line: str) -> None:
    """Print a line. If nobody listens any more, the work goes on."""
    try:
        print(printable(line), file=sys.stderr, flush=True)
    except OSError:
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stderr.fileno())
