"""Normal approximations for very large data: Laplace's, and minibatch variational inference."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from zijax.bayes.chains import Draws, SamplingPlan, natural_draws, progress_bar, threads
from zijax.bayes.density import (
    Standardising,
    Target,
    Vector,
    likelihood_and_score,
    potential,
)
from zijax.bayes.layout import Minibatches
from zijax.running.programs import plainly_compiled

_CHECKED_DRAWS = 100
_STEPS_A_CALL = 200
_ADAM = optax.scale_by_adam(b2=0.99)


def sample_normal(target: Target, whitening: Standardising, plan: SamplingPlan) -> Draws:
    """Draws that are standard normal in white coordinates, and how far that is from the posterior.

    The error is half the variance of the log density ratio, which is the Kullback–Leibler
    divergence when that is small.
    """
    size = len(whitening.centre)
    white = plan.random.standard_normal((plan.chains, plan.draws, size))

    def log_ratio(point: np.ndarray) -> float:
        return 0.5 * float(point @ point) - float(potential(target, whitening, point)[0])

    first, *rest = plan.random.standard_normal((_CHECKED_DRAWS, size))
    with threads(len(rest)) as each, np.errstate(all="ignore"):
        error = 0.5 * np.var([log_ratio(first), *each(log_ratio, rest)], ddof=1)
    error = float(error) if np.isfinite(error) else np.inf
    return Draws(natural_draws(target, whitening, white), {}, error)


def _guide(values: tuple) -> Standardising:
    """The variational normal, as a map from noise to white coordinates."""
    shift, lower, log_scale = values
    split = len(lower)
    scale = jnp.exp(log_scale)
    root = scale[:split, None] * (jnp.eye(split) + jnp.tril(lower, -1) / split**0.5)
    return Standardising(shift, root, scale[split:])


@plainly_compiled
def _begin(target: Target, whitening: Standardising) -> tuple:
    size, split = len(whitening.centre), len(whitening.root)
    anchor = target.natural(whitening.centre)[0]
    values = jnp.zeros(size), jnp.zeros((split, split)), jnp.zeros(size)
    return (values, _ADAM.init(values), values), (anchor, likelihood_and_score(target, anchor)[1])


class MinibatchScore(NamedTuple):
    """The likelihood's score from one minibatch, without bias.

    The batch only estimates how the score has changed since the mode. Its noise then stays the same
    size against the posterior's width, however many rows there are.
    """

    batches: Minibatches
    anchor: Vector
    full_score: Vector

    def __call__(self, target: Target, number: Any, natural: Float[Array, "n d"]) -> Array:
        batch = self.batches.take(target.rows, number)
        scores = jax.vmap(jax.grad(lambda each: target.chunk_likelihood(batch, each)))(
            jnp.vstack([natural, self.anchor])
        )
        return self.full_score + self.batches.count * (scores[:-1] - scores[-1])


def descend(
    target: Target,
    whitening: Standardising,
    estimator: MinibatchScore,
    state: tuple,
    seed: Any,
    span: Any,
) -> tuple:
    """Adam on the evidence lower bound, for the steps `span[0]` to `span[1]` of `span[2]`."""
    first, last, total = span

    def step(index: Any, state: tuple) -> tuple:
        values, moments, average = state
        batch_key, noise_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))
        number = jax.random.randint(batch_key, (), 0, estimator.batches.count)
        noise = jax.random.normal(noise_key, estimator.anchor.shape) * jnp.array([[1.0], [-1.0]])

        def points(values: tuple) -> tuple:
            white = jax.vmap(_guide(values))(noise)
            return white, *jax.vmap(lambda each: target.natural(whitening(each)))(white)

        (_, natural, prior), pull_back = jax.vjp(points, values)
        score = estimator(target, number, natural)
        # The entropy's gradient is taken along the draws' paths too. The noise of the two terms
        # then cancels as the guide nears the posterior.
        _, root, scale = _guide(values)
        dense = solve_triangular(root, noise[:, : len(root)].T, lower=True, trans=1).T
        spread = jnp.hstack([dense, noise[:, len(root) :] / scale])
        (ascent,) = pull_back((spread / 2, score / 2, jnp.full_like(prior, 0.5)))
        ascent = jax.tree.map(lambda leaf: jnp.clip(jnp.nan_to_num(leaf), -1e3, 1e3), ascent)
        change, moments = _ADAM.update(ascent, moments)
        rate = 0.002 + 0.05 * jnp.maximum(1 - 2 * index / total, 0)
        values = jax.tree.map(lambda value, move: value + rate * move, values, change)
        share = 1 / jnp.maximum(index - total // 2 + 1, 1)
        return values, moments, jax.tree.map(lambda a, v: a + share * (v - a), average, values)

    return jax.lax.fori_loop(first, last, step, state)


_descend = plainly_compiled(descend)


@plainly_compiled
def _composed(whitening: Standardising, values: tuple) -> Standardising:
    shift, root, scale = _guide(values)
    return Standardising(whitening(shift), whitening.root @ root, whitening.scale * scale)


def sample_svi(
    exact: Target,
    target: Target,
    whitening: Standardising,
    plan: SamplingPlan,
    batches: Minibatches,
) -> Draws:
    """Fit a normal by stochastic gradients, on batches of shuffled rows.

    The steps take `target`, which may be in float32. Their result is judged against `exact`.
    """
    (state, control), seed = _begin(exact, whitening), plan.seeds()[0]
    estimator = MinibatchScore(batches, *control)
    with progress_bar(plan, plan.svi_steps, "SVI") as bar:
        for first in range(0, plan.svi_steps, _STEPS_A_CALL):
            span = np.array([first, min(first + _STEPS_A_CALL, plan.svi_steps), plan.svi_steps])
            state = jax.block_until_ready(_descend(target, whitening, estimator, state, seed, span))
            bar.update(int(span[1] - first))
    return sample_normal(exact, jax.device_get(_composed(whitening, state[2])), plan)
