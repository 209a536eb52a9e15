"""The solver. Pure JAX and private; `zijax.solve` is its public face."""
