"""Settings shared by every test."""

import jax

jax.config.update("jax_enable_x64", True)
# The tests' data are small, so nearly all their time is compilation.
jax.config.update("jax_disable_most_optimizations", True)
