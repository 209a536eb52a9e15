"""Runs zijax under `jax.default_device`, and fails if an array is made on any other device."""

import sys
import threading
import warnings

import jax
import numpy as np
import pandas as pd
from jax._src.interpreters import pxla

import zijax as zj
from zijax.running.cache.executables import Executable

jax.config.update("jax_disable_most_optimizations", True)
warnings.simplefilter("ignore", zj.FitWarning)
used, threads = set(), set()


def watch(owner, name):
    original = getattr(owner, name)

    def watched(*args, **kwargs):
        result = original(*args, **kwargs)
        for leaf in jax.tree.leaves(result):
            if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
                used.update(leaf.devices())
                threads.add(threading.current_thread())
        return result

    setattr(owner, name, watched)


watch(Executable, "__call__")
watch(jax, "device_put")
# JAX's own programs come through here the first time that they run on a device.
watch(pxla.ExecuteReplicated, "__call__")

rng = np.random.default_rng(0)
large = pd.DataFrame({"x": rng.normal(size=140_000), "g": rng.integers(3000, size=140_000)})
large["y"] = rng.poisson(np.exp(1 + 0.3 * large.x)) * (rng.random(len(large)) < 0.7)
small = large[:300].assign(g=np.arange(300) % 10)
PLAIN, QUIET = {"inflation": "none"}, {"progress": False}
SHORT = {"chains": 2, "warmup": 20, "draws": 20, "seed": 0} | QUIET
Y = rng.poisson(3, (8, 30))

QUICK = {
    "a large fit": lambda: zj.fit("y ~ x", large, **PLAIN).predict(),
    "a stream": lambda: zj.fit_stream("y ~ x", [large[:9000], large[9000:]], **PLAIN),
    "shards": lambda: zj.fit_sharded("y ~ x", small, **PLAIN),
    "a batch": lambda: zj.fit_many(Y, np.ones(30), **PLAIN, **QUIET),
}
OTHERS = {
    "a search": lambda: zj.fit("y ~ x | x", small, inflation="mixture", starts=4).summary(),
    "group terms": lambda: zj.fit("y ~ x + (1 | g)", large, **PLAIN).predict(groups="average"),
    "a wide design": lambda: zj.fit("y ~ x + C(g)", large, **PLAIN),
    "a smooth": lambda: zj.fit("y ~ s(x)", small, **PLAIN),
    "a lasso's path": lambda: zj.lasso_path("y ~ x + C(g)", small, **PLAIN),
    "rank": lambda: zj.inference.rank("y ~ x", small, families=["poisson"], criterion="cv"),
    "a mixed batch": lambda: zj.fit_many("y ~ x + (1 | g)", small, **PLAIN, **QUIET),
    "a batch of smooths": lambda: zj.fit_many("y ~ s(x)", small, **PLAIN, **QUIET),
    "a study": lambda: zj.studies.study(
        "~ 1", params={"base": [0]}, sizes=30, replicates=8, **PLAIN, **QUIET
    ),
    "a bootstrap": lambda: zj.studies.bootstrap(zj.fit("y ~ x", small, **PLAIN), replicates=20),
    "NUTS": lambda: zj.fit_bayes("y ~ x", small, **PLAIN, **SHORT).predict(),
    "SVI": lambda: zj.fit_bayes("y ~ x", small, method="svi", svi_steps=50, **PLAIN, **QUIET),
    "solve": lambda: zj.solve(Y[0], np.ones((30, 1)), **PLAIN),
}

calls = QUICK | OTHERS if sys.argv[1] == "all" else QUICK
# A second device shows whatever was kept from the first.
for device in jax.devices()[1 : 3 if sys.argv[1] == "all" else 2]:
    for name, call in calls.items():
        used.clear()
        with jax.default_device(device):
            call()
        assert used == {device}, f"{name} ran on {used}, and not on {device}"
assert len(threads) > 1
