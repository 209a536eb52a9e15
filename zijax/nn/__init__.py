"""An output layer for neural networks, and minibatch fitting with Optax. Pure JAX."""

from zijax.nn.head import Head, Output
from zijax.nn.minibatch import Descent, fit_minibatch

__all__ = ["Descent", "Head", "Output", "fit_minibatch"]
