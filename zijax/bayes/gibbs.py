"""The Gibbs sampler with the latent multiplicity M.

A sweep draws M, moves the family's coefficients as in a plain regression whose rows are weighted
by M, and moves the type's coefficients with M integrated out. The weighted regression is the true
conditional only for the mixture, so its move passes through a Metropolis correction. For the
mixture that correction always accepts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zijax.bayes import latent
from zijax.bayes.chains import Draws, SamplingPlan, dispersed_starts, natural_draws, progress_bar
from zijax.bayes.density import Standardising, Target, chunk_predictors
from zijax.bayes.runner import Runner, record_loop
from zijax.engine.objective import weigh

_SWEEPS = 5  # For each draw that is kept.
_ACCEPTANCE = 0.45
_STATS = ("acceptance_rate", "zero_acceptance_rate", "correction_acceptance_rate")


class _GibbsChain(NamedTuple):
    seed: Any
    iteration: Any
    white: Any
    log_steps: Any


def _chance(log_ratio: Any) -> Any:
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def _propose(density: Callable, white: Any, noise: Any, moving: Any, step: Any) -> tuple:
    """A Langevin move of one block, and its chance of acceptance.

    At a step of 1 it is an exact draw from a standard normal conditional.
    """
    pull, both = 1 - jnp.sqrt(1 - step * step), jax.value_and_grad(density)
    here, slope = both(white)
    trial = white + jnp.where(moving, pull * slope + step * noise, 0)
    there, slope = both(trial)
    back = (white - trial - pull * slope) / step
    reverse = 0.5 * jnp.where(moving, noise * noise - back * back, 0).sum()
    return trial, _chance(there - here + reverse)


def advance_chain(
    target: Target, settings: tuple[Standardising, Any, Any], chain: _GibbsChain, size: Any
) -> tuple:
    """`size` draws of one chain."""
    whitening, in_family, warmup = settings
    model = latent.require_multiplicity(target.model)
    rows = jax.tree.map(lambda leaf: leaf[0], target.rows)
    zero = rows.y == 0

    def unpack(white: Any) -> tuple:
        natural, prior = target.natural(whitening(white))
        return chunk_predictors(rows, natural), prior

    def posterior(white: Any) -> Any:
        natural, prior = target.natural(whitening(white))
        return prior + target.chunk_likelihood(rows, natural)

    def sweep(chain: _GibbsChain) -> tuple[_GibbsChain, Any]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(chain.seed), chain.iteration), 3)
        white, steps = chain.white, jnp.exp(chain.log_steps)
        count = latent.sample(keys[0], latent.omega(model, unpack(white)[0]), zero)
        noise, uniform = jax.random.normal(keys[1], white.shape), jax.random.uniform(keys[2], (3,))

        def weighted(white: Any) -> Any:
            at, prior = unpack(white)
            return prior + weigh(rows.weights * count, model.family.log_kernel(rows.y, at)).sum()

        def neglected(white: Any) -> Any:
            """What the true joint density of the coefficients and M has, and `weighted` lacks."""
            own = latent.log_prob(count, latent.omega(model, unpack(white)[0]), zero)
            return posterior(white) + weigh(rows.weights, own).sum() - weighted(white)

        trial, first = _propose(weighted, white, noise, in_family, steps[0])
        before, after = jax.vmap(neglected)(jnp.stack([white, trial]))
        correction = _chance(after - before)
        white = jnp.where((uniform[0] < first) & (uniform[1] < correction), trial, white)
        trial, second = _propose(posterior, white, noise, ~in_family, steps[1])
        white = jnp.where(uniform[2] < second, trial, white)

        chances = jnp.array([first * correction, second, correction])
        rate = jnp.where(chain.iteration < warmup * _SWEEPS, (chain.iteration + 10.0) ** -0.6, 0)
        log_steps = jnp.minimum(chain.log_steps + rate * (chances[:2] - _ACCEPTANCE), 0)
        return _GibbsChain(chain.seed, chain.iteration + 1, white, log_steps), chances

    def draw(chain: _GibbsChain) -> tuple:
        chain, chances = jax.lax.scan(lambda chain, _: sweep(chain), chain, length=_SWEEPS)
        return chain, (chain.white, chances.mean(axis=0))

    return record_loop(draw, chain, size, (chain.white, jnp.zeros(len(_STATS))))


def _whiten_blocks(whitening: Standardising, in_family: np.ndarray) -> Standardising:
    """White coordinates in which the family's block moves the family's coefficients alone.

    The type's block carries them along their regression on it, or the chain would zigzag.
    """
    order, root = np.argsort(in_family, kind="stable"), np.zeros(whitening.root.shape)
    root[np.ix_(order, order)] = np.transpose(np.linalg.qr(whitening.root[order].T, mode="r"))
    return whitening._replace(root=root)


def sample_gibbs(target: Target, whitening: Standardising, plan: SamplingPlan) -> Draws:
    """Warm up and sample. The target has one chunk, with one observation in each row."""
    family = latent.require_multiplicity(target.model).family
    widths = target.rows.widths
    in_family = np.repeat([part in family.parts for part in widths], list(widths.values()))
    whitening = _whiten_blocks(whitening, in_family)
    starts = dispersed_starts(target, whitening, plan)
    chains = [
        _GibbsChain(seed, np.asarray(0), white, np.full(2, -0.5))
        for seed, white in zip(plan.seeds(), starts, strict=True)
    ]
    settings, count = (whitening, in_family, np.asarray(plan.warmup)), plan.warmup + plan.draws
    runner = Runner(advance_chain, target, plan.chains)
    with progress_bar(plan, plan.chains * count, "Gibbs") as bar:
        _, (white, chances) = runner.run(settings, chains, count, bar.update)
    stats = {name: chances[:, plan.warmup :, index] for index, name in enumerate(_STATS)}
    return Draws(natural_draws(target, whitening, white[:, plan.warmup :]), stats)
