"""NumPyro's no-U-turn trajectories, in white coordinates.

One compiled program serves warm-up and sampling, for any number of draws. Between its calls the
host pools the chains and whitens again, so a poor normal approximation costs only time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging

from zijax.bayes.chains import Draws, SamplingPlan, dispersed_starts, natural_draws, progress_bar
from zijax.bayes.density import Standardising, Target, potential
from zijax.bayes.runner import Runner, record_loop

DEEPEST_TREE = 15
_LONGEST_STEP = 1.25
_WINDOWS = (0.1, 0.25, 0.5, 0.8, 1.0)
_ACCEPTANCE = (0.8, 0.95, 0.99)
# On a standard normal, these steps double from under half an orbit to over a whole one, and the
# U-turn between is missed.
_RESONANT = ((0.85, 1.1), (0.4, 0.47))

_, _average = dual_averaging()


class _NutsChain(NamedTuple):
    seed: Any
    iteration: Any
    white: Any
    energy: Any
    gradient: Any
    averaging: tuple
    """NumPyro's dual-averaging state: the log step, its average, and what they come from."""


class _Tuning(NamedTuple):
    adapt: Any
    acceptance: Any
    depth: Any


class _Record(NamedTuple):
    white: Any
    gradient: Any
    stats: Any


_STATS = {
    "diverging": bool,
    "acceptance_rate": float,
    "n_steps": int,
    "tree_depth": int,
    "energy": float,
    "step_size": float,
}


def _step_size(log_step: Any) -> Any:
    step = jnp.exp(jnp.clip(log_step, -40, np.log(_LONGEST_STEP)))
    for low, high in _RESONANT:
        step = jnp.where((step > low) & (step < high), low, step)
    return step


def _kinetic(_: Any, momentum: Any) -> Any:
    return 0.5 * (momentum * momentum).sum()


def advance_chain(
    target: Target, settings: tuple[Standardising, _Tuning], chain: _NutsChain, size: Any
) -> tuple[_NutsChain, _Record]:
    """`size` iterations of one chain."""
    whitening, tuning = settings

    def integrate(step: Any, _: Any, state: Any) -> IntegratorState:
        # Follow the standard normal's orbit exactly, with a half kick from the rest of the
        # potential on each side. Like leapfrog this is reversible and keeps volume, but its error
        # vanishes as the posterior becomes normal, so large data need three gradients a draw.
        white, momentum, _, gradient = state
        momentum = momentum - 0.5 * step * (gradient - white)
        cos, sin = jnp.cos(step), jnp.sin(step)
        white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
        energy, gradient = potential(target, whitening, white)
        return IntegratorState(white, momentum - 0.5 * step * (gradient - white), energy, gradient)

    def transition(chain: _NutsChain) -> tuple[_NutsChain, _Record]:
        key = jax.random.fold_in(jax.random.key(chain.seed), chain.iteration)
        momentum_key, tree_key = jax.random.split(key)
        momentum = jax.random.normal(momentum_key, chain.white.shape)
        state = IntegratorState(chain.white, momentum, chain.energy, chain.gradient)
        step, depth = _step_size(chain.averaging[0]), (tuning.depth, DEEPEST_TREE)
        mass = jnp.ones_like(momentum)
        tree: Any = build_tree(integrate, _kinetic, state, mass, step, tree_key, 1000.0, depth)  # pyright: ignore[reportArgumentType]
        accepted = tree.sum_accept_probs / tree.num_proposals
        averaging = jax.tree.map(
            lambda new, old: jnp.where(tuning.adapt, new, old),
            _average(tuning.acceptance - accepted, chain.averaging),
            chain.averaging,
        )
        point = tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad
        stats = tree.diverging, accepted, tree.num_proposals, tree.depth, tree.z_proposal_energy
        record = _Record(point[0], point[2], jnp.array([*stats, step], float))
        return _NutsChain(chain.seed, chain.iteration + 1, *point, averaging), record

    blank = _Record(chain.white, chain.gradient, jnp.zeros(len(_STATS)))
    return record_loop(transition, chain, size, blank)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    eigenvalues, basis = np.linalg.eigh(matrix)
    return (basis * np.maximum(eigenvalues, 1e-12) ** exponent) @ basis.T


def _whiten_again(old: Standardising, record: _Record) -> tuple[Standardising, np.ndarray]:
    """Coordinates that suit a window's draws, and each chain's last point in them.

    The covariance is the geometric mean of the draws' and of the inverse of the gradients'. For a
    normal posterior the two have opposite sampling errors, so good coordinates stay good.
    """
    split, size = len(old.root), len(old.centre)
    white, gradient = (each[:, each.shape[1] // 5 :].reshape(-1, size) for each in record[:2])
    share = len(white) / (len(white) + 5)

    def covariance(values: np.ndarray) -> np.ndarray:
        centred = values[:, :split] - values[:, :split].mean(axis=0)
        return share * centred.T @ centred / len(values) + (1 - share) * np.eye(split)

    def variance(values: np.ndarray) -> np.ndarray:
        return share * values[:, split:].var(axis=0) + (1 - share)

    half, inverse_half = _power(covariance(gradient), 0.5), _power(covariance(gradient), -0.5)
    mean = inverse_half @ _power(half @ covariance(white) @ half, 0.5) @ inverse_half
    root, scale = _power(mean, 0.5), (variance(white) / variance(gradient)) ** 0.25
    slope = gradient.mean(axis=0)
    shift = white.mean(axis=0) - np.concatenate([mean @ slope[:split], scale**2 * slope[split:]])
    moved = np.concatenate([old.root @ shift[:split], old.scale * shift[split:]])
    last = record.white[:, -1] - shift
    points = np.hstack([np.linalg.solve(root, last[:, :split].T).T, last[:, split:] / scale])
    return Standardising(old.centre + moved, old.root @ root, old.scale * scale), points


def _start(
    target: Target, whitening: Standardising, plan: SamplingPlan, points: Any, log_step: float
) -> list:
    zero, step = np.asarray(0), np.asarray(log_step, float)
    averaging = (step, step, np.asarray(0.0), zero, step)
    values = jax.device_get([potential(target, whitening, white) for white in points])
    return [
        _NutsChain(seed, zero, white, energy, gradient, averaging)
        for seed, white, (energy, gradient) in zip(plan.seeds(), points, values, strict=True)
    ]


def sample_nuts(
    target: Target, whitening: Standardising, plan: SamplingPlan, rounding: float = 0.0
) -> Draws:
    """Warm up and sample. `rounding` is the standard deviation of the energy's rounding error."""
    points, log_step = dispersed_starts(target, whitening, plan), np.log(0.5)
    acceptances = list(_ACCEPTANCE) if plan.target_accept is None else [plan.target_accept]
    # Rounding rejects some moves however short the step, and warm-up would shorten it for ever.
    acceptances = [each * (1 - rounding) for each in acceptances]
    windows = np.diff(np.round(plan.warmup * np.array([0, *_WINDOWS])).astype(int))
    total = plan.chains * (plan.warmup + plan.draws)
    runner = Runner(advance_chain, target, plan.chains)
    with progress_bar(plan, total, "NUTS") as bar:

        def run(count: int, *, adapt: bool) -> tuple[_NutsChain, _Record]:
            tuning = _Tuning(*map(np.asarray, (adapt, acceptances[0], plan.max_tree_depth)))
            chains = _start(target, whitening, plan, points, log_step)
            return runner.run((whitening, tuning), chains, count, bar.update)

        for number, count in enumerate(windows):
            if not count:
                continue
            chains, record = run(count, adapt=True)
            log_step = min(np.median(chains.averaging[1]), np.log(_LONGEST_STEP))
            points = record.white[:, -1].copy()
            if number < len(windows) - 1:
                whitening, points = _whiten_again(whitening, record)
                if number and len(acceptances) > 1 and record.stats[:, count // 2 :, 0].any():
                    acceptances.pop(0)
        _, record = run(plan.draws, adapt=False)
    stats = {k: record.stats[..., i].astype(kind) for i, (k, kind) in enumerate(_STATS.items())}
    return Draws(natural_draws(target, whitening, record.white), stats)
