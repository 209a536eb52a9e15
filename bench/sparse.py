"""Peak memory for 20,000 sparse responses of 5,000 rows: negative binomial, with offsets.

The peak is the whole process's, so it includes the data, JAX and compilation. The counts are shaped
like single-cell data: most genes are rare, and cells differ in depth.
"""

import argparse
import resource
import sys
import time
import warnings

import numpy as np
from scipy import sparse

import zijax as zj

LIMIT_GB = 2.0


def simulate(genes, cells):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(cells), rng.random(cells) < 0.5, rng.normal(size=cells)])
    log_depth = rng.normal(0, 0.4, cells)

    def block(size):
        beta = rng.normal([-1.3, 0, 0], [1.0, 0.3, 0.1], (size, 3))
        theta = np.exp(rng.normal(-0.3, 0.5, (size, 1)))
        rate = np.exp(beta @ X.T + log_depth) * rng.gamma(theta, 1 / theta, (size, cells))
        return sparse.csr_array(rng.poisson(rate).astype(np.float32))

    return sparse.vstack([block(200) for _ in range(genes // 200)], format="csr"), X, log_depth


def peak_gb():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="200 responses, to see that it runs")
    parser.add_argument("--inflation", default="multiplicative")
    parser.add_argument(
        "--starts",
        type=int,
        default=1,
        help="0 for automatic, which takes longer in the same memory",
    )
    arguments = parser.parse_args()
    Y, X, log_depth = simulate(200 if arguments.quick else 20_000, 5000)
    before, began = peak_gb(), time.perf_counter()
    warnings.simplefilter("ignore", zj.FitWarning)
    options = {"inflation": arguments.inflation, "starts": arguments.starts or None}
    many = zj.fit_many(Y, X, family="negbin", offset=log_depth, progress=False, **options)
    many.tidy()
    seconds, counts = time.perf_counter() - began, many.status.value_counts()
    stored = (Y.data.nbytes + Y.indices.nbytes + Y.indptr.nbytes) / 1e9
    statuses = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    print(f"negbin, {arguments.inflation}; starts: {arguments.starts or 'automatic'}\n")
    print("| Responses × rows | Non-zero | Matrix | Peak before | Peak | Time | Statuses |")
    print("| --- " * 7 + "|")
    print(
        f"| {Y.shape[0]:,} × {Y.shape[1]:,} | {Y.nnz / np.prod(Y.shape):.0%} | {stored:.2f} GB "
        f"| {before:.2f} GB | {peak_gb():.2f} GB | {seconds:.0f} s | {statuses} |"
    )
    if peak_gb() >= LIMIT_GB:
        raise SystemExit(f"The peak is not under {LIMIT_GB:g} GB.")


if __name__ == "__main__":
    main()
