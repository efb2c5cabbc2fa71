"""Timing, and tables in the Markdown that the docs hold."""

import time
from dataclasses import dataclass

import jax


@dataclass
class Table:
    """`name` identifies the table's place in the docs."""

    name: str
    header: list
    rows: list

    def __str__(self):
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def first_call(fn, processor=False):
    """Seconds for one call, compilation included: by the clock, or summed over all threads."""
    clock = time.process_time if processor else time.perf_counter
    start = clock()
    jax.block_until_ready(fn())
    return clock() - start


def best_times(functions, repeats=7, processor=False):
    """The least seconds that each function of a dict takes, after a warm-up.

    They take turns, so that a slow spell of the machine hits all of them alike.
    """
    for fn in functions.values():
        first_call(fn)
    rounds = [
        {name: first_call(fn, processor) for name, fn in functions.items()} for _ in range(repeats)
    ]
    return {name: min(times[name] for times in rounds) for name in functions}


def temporary_bytes(fn, *args):
    """The memory that the compiler reserves for a call, beyond its inputs and outputs."""
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes
