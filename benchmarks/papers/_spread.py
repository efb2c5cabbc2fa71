"""The spread over draws, which is what a figure printed from one draw can be compared with."""

import numpy as np

HEADER = ["5%", "Median", "95%"]


def quantiles(values):
    return np.quantile(values, [0.05, 0.5, 0.95])


def cells(values, spec):
    return [format(value, spec) for value in quantiles(values)]
