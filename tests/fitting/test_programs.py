import json
import os
import subprocess
import sys

FIT = """
import collections, json
import jax
import numpy as np
import zijax as zj

events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
rng = np.random.default_rng({seed})
rows = 900 + 100 * {seed}
assert zj.fit("y ~ x | x", dict(y=rng.poisson(1, rows), x=rng.normal(size=rows))).converged
print(json.dumps(events))
"""


def test_the_persistent_cache_serves_a_new_process_with_other_data(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def events(seed):
        command = [sys.executable, "-c", FIT.format(seed=seed)]
        return json.loads(subprocess.check_output(command, env=os.environ | cache))

    first, second = events(0), events(1)
    # A program that JAX will not store counts as neither a hit nor a miss.
    assert len(list(tmp_path.glob("jit__proceed_in_program-*-cache"))) == 1
    assert "cache_misses" not in second
    assert second["cache_hits"] == first["cache_misses"]
