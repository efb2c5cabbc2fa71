"""The results of the four papers behind jaxreg, each beside its reproduction. Needs 64-bit mode."""

from benchmarks.harness import Table
from benchmarks.papers import fuhry, hansen, hochstenbach_reichel, kitagawa


def run() -> list[Table]:
    papers = hansen, fuhry, hochstenbach_reichel, kitagawa
    return [table for paper in papers for table in paper.tables()]
