"""Starts aimed at a mixture's other maxima, from a look at the rows.

Those maxima differ in where they put the extra zeros. If the mixing part is a table of factors,
each chooses some of its cells. Otherwise most choose a corner of the covariates that holds only
zeros. Either choice can be scored without fitting it, so many are scored and the best few climbed.

This runs in NumPy. Compiling it would take longer than a single fit's whole search.
"""

from zijax.running.aiming.look import aim

__all__ = ["aim"]
