"""Time and memory."""

import resource
import sys
import time


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def time_each(fit, cases):
    """What a worker reports, for a function from a case to a log-likelihood."""
    times, llf = zip(*(timed(fit, case) for case in cases), strict=True)
    return {"times": times, "llf": llf, "peak": peak_megabytes()}


def with_errors(fit):
    """The log-likelihood, after making the tool produce standard errors."""
    assert len(fit.bse) == len(fit.params)
    return float(fit.llf)
