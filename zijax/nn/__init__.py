"""An output layer for neural networks, and minibatch fitting with Optax. Pure JAX."""

from zijax.nn.head import Head
from zijax.nn.minibatch import Descent, fit_minibatch
from zijax.nn.output import Output

__all__ = ["Descent", "Head", "Output", "fit_minibatch"]
