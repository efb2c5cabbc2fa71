"""Solve many noisy copies of a test problem by several methods and rules, and compare them."""

import sys
from collections.abc import Sequence

import jax

from jaxreg._cli.comparison import run
from jaxreg._cli.options import new_parser, settle
from jaxreg._experiments.self_test import self_test


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = new_parser()
    options = parser.parse_args(arguments)
    try:
        with jax.enable_x64(options.float64 or not (options.float32 or options.self_test)):
            if not options.self_test:
                settle(options)
                run(options)
            elif not self_test():
                parser.exit(1)
    except (TypeError, ValueError, OSError) as error:
        message = " ".join([str(error), *getattr(error, "__notes__", [])])
        parser.exit(2, f"{parser.prog}: error: {message}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted.\n")


if __name__ == "__main__":
    for stream in sys.stdout, sys.stderr:  # a legacy code page has no Greek
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    main()
