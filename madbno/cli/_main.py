"""The entry point."""

import importlib.metadata
import io
import sys
from collections.abc import Sequence

from madbno.cli import _commands
from madbno.cli._arguments import parser
from madbno.shortfalls._warning import collected_shortfalls
from madbno.shortfalls._wording import in_words


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A user's error is one line, and so is each warning."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe's encoding may lack Δ, or a part's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    args = parser(importlib.metadata.version("madbno")).parse_args(argv)
    status = 0
    failure = None
    with collected_shortfalls() as shortfalls:
        try:
            getattr(_commands, args.command)(args)
        except OSError as error:
            status = 1
            failure = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        except (ImportError, MemoryError, TypeError, ValueError) as error:
            status = 1
            failure = str(error) or "out of memory"
        except KeyboardInterrupt:
            status = 130
            failure = "interrupted"
    warnings = [f"warning: {message}" for message in dict.fromkeys(map(in_words, shortfalls))]
    for line in [f"error: {failure}"] if failure else warnings:
        print("madbno:", " ".join(line.split()), file=sys.stderr)
    return status
