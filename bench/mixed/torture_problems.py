"""Seeded mixed problems, hard and untidy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

GROUP_TERMS = {
    "intercept": "(1 | g)",
    "correlated slope": "(1 + x1 | g)",
    "uncorrelated slope": "(1 + x1 || g)",
    "both parts": "(1 | g)",
    "nested": "(1 | g) + (1 | h)",
    "crossed": "(1 | g) + (1 | h)",
}
_TYPES = ("mixture", "hurdle", "none")
_TWO_FACTORS = [("negbin", "mixture"), ("poisson", "hurdle"), ("poisson", "none")]
# Each model is compiled twice, so each structure meets both families but only some of the types.
MODELS = {
    "intercept": [("poisson", "mixture"), ("negbin", "hurdle"), ("negbin", "none")],
    "correlated slope": [("negbin", "mixture"), ("poisson", "hurdle"), ("poisson", "none")],
    "uncorrelated slope": [("poisson", "hurdle"), ("negbin", "none")],
    "both parts": [("poisson", "mixture"), ("negbin", "hurdle")],
    "nested": _TWO_FACTORS,
    "crossed": _TWO_FACTORS,
}
MOST_ROWS, MOST_LEVELS = 1024, 64  # Fits within these share a compiled program.


@dataclass
class Problem:
    seed: int
    structure: str
    family: str
    inflation: str
    frame: pd.DataFrame
    """y, the covariates x1… and z1…, the offset o, the weights w, and the factors g and h."""
    badly_scaled: bool
    truth: np.ndarray
    """In the order of every fit here: base, zero, log θ, standard deviations, correlation."""

    def covariates(self, letter):
        return [name for name in self.frame if name[0] == letter]

    @property
    def formulas(self):
        """Of the base part and of the zero part, which may be empty."""
        base = " + ".join([*self.covariates("x"), "offset(o)", GROUP_TERMS[self.structure]])
        zero = self.covariates("z") + ["(1 | g)"] * (self.structure == "both parts")
        return f"y ~ {base}", " + ".join(zero)

    @property
    def program(self):
        return GROUP_TERMS[self.structure], self.structure == "both parts", *self.model

    @property
    def model(self):
        return self.family, self.inflation


def _log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _codes(rng, rows, levels):
    """Every level has a row. The rest are shared evenly, or so unevenly that many get no more."""
    shares = rng.dirichlet(np.full(levels, rng.choice([0.2, 1, 50])))
    return rng.permutation(np.r_[np.arange(levels), rng.choice(levels, rows - levels, p=shares)])


def _factors(rng, structure):
    """g, and a factor h with no more levels. If they are nested, h is the outer one."""
    levels = round(_log_uniform(rng, 8 if structure == "nested" else 4, MOST_LEVELS))
    rows = int(np.clip(levels * _log_uniform(rng, 2, 25), 30, MOST_ROWS))
    g = _codes(rng, rows, levels)
    if structure == "nested":
        return g, _codes(rng, levels, rng.integers(4, levels // 2 + 1))[g]
    return g, _codes(rng, rows, round(_log_uniform(rng, 4, levels)))


def _covariate(rng, g, *, may_be_constant_in_groups):
    kind = rng.choice(["normal", "binary", "skewed", "of the group"], p=[0.45, 0.2, 0.15, 0.2])
    if kind == "binary":
        values = rng.permutation(np.arange(len(g)) < len(g) * rng.uniform(0.1, 0.5)) * 1.0
    elif kind == "skewed":
        values = rng.exponential(size=len(g))
    elif kind == "of the group" and may_be_constant_in_groups:
        values = rng.normal(size=g.max() + 1)[g]
    else:
        values = rng.normal(size=len(g))
    return (values - values.mean()) / values.std()


def _in_units(rng, count, badly_scaled):
    """The matrix that takes an intercept and standard covariates to those in the frame."""
    units = np.eye(count + 1)
    if badly_scaled:
        shift, scale = rng.choice([0, 10, 2000], count), 10 ** rng.uniform(-4, 4, count)
        units[0, 1:] = shift
        units[1:, 1:] = np.diag(np.where(shift > 0, np.maximum(scale, 1), scale))
    return units


def _standard_effects(rng, shape):
    law = rng.choice(["normal", "heavy", "skewed", "two points"], p=[0.7, 0.1, 0.1, 0.1])
    if law == "heavy":
        return rng.standard_t(3, shape) / 3**0.5
    if law == "skewed":
        return rng.exponential(size=shape) - 1
    return rng.normal(size=shape) if law == "normal" else rng.choice([-1.0, 1.0], shape)


def _effects(rng, structure, g, h, slope_on, units):
    """What the effects add to the base and zero predictors, and their true parameters."""
    deviations = np.where(rng.random(2) < 0.15, 0, rng.uniform(0, 2.5, 2))
    first, second = deviations[:, None] * _standard_effects(rng, (2, g.max() + 1))
    if structure == "intercept":
        return first[g], 0, deviations[:1]
    if structure == "both parts":
        return first[g], second[g], deviations
    if structure in ("nested", "crossed"):
        return first[g] + second[h], 0, deviations
    if structure == "uncorrelated slope":
        column = units[0, 1] + units[1, 1] * slope_on
        size = 2 * np.sqrt(np.mean(column**2))
        return first[g] + second[g] * column / size, 0, deviations / [1, size]
    correlation = rng.choice([-1, 1, rng.uniform(-1, 1)], p=[0.12, 0.12, 0.76])
    root = np.array([[1, 0], [correlation, np.sqrt(1 - correlation**2)]])
    root *= deviations[:, None] / [[1], [2]]
    intercepts, slopes = root @ _standard_effects(rng, (2, g.max() + 1))
    in_frame = np.linalg.solve(units[:2, :2], root)
    lengths = np.linalg.norm(in_frame, axis=1)
    cosine = in_frame[0] @ in_frame[1] / lengths.prod() if lengths.all() else 0
    return intercepts[g] + slopes[g] * slope_on, 0, np.r_[lengths, cosine]


def _counts(rng, family, inflation, eta, gamma, log_theta):
    mean, theta = np.exp(np.clip(eta, -20, 9)), np.exp(log_theta)
    law = stats.nbinom(theta, theta / (theta + mean))
    if family == "poisson":
        law = stats.poisson(mean)
    if inflation == "hurdle":
        above_zero = law.isf(law.sf(0) * (1 - rng.random(len(eta))))
        y = np.maximum(above_zero, 1)
    else:
        y = law.rvs(random_state=rng)
    is_extra_zero = (inflation != "none") & (rng.random(len(eta)) < special.expit(gamma))
    return np.where(is_extra_zero, 0.0, y)


def _draw(rng, seed, structure, family, inflation):
    g, h = _factors(rng, structure)
    rows, badly_scaled = len(g), rng.random() < 0.3
    columns = [_covariate(rng, g, may_be_constant_in_groups=k > 0) for k in range(4)]
    first = rng.integers(0, 3)
    X = np.column_stack([np.ones(rows), *columns[: rng.integers(1, 4)]])
    Z = np.column_stack([np.ones(rows), *columns[first : first + rng.integers(1, 3)]])
    x_units, z_units = (_in_units(rng, each.shape[1] - 1, badly_scaled) for each in (X, Z))

    beta = np.r_[np.log(_log_uniform(rng, 0.1, 300)), rng.normal(0, 0.4, X.shape[1] - 1)]
    alpha = np.r_[rng.uniform(-2, 2.5), rng.normal(0, 0.8, Z.shape[1] - 1)]
    log_theta = rng.uniform(-1, 3)
    offset = rng.normal(size=rows) * (rng.random() < 0.3)
    in_base, in_zero, variances = _effects(rng, structure, g, h, X[:, 1], x_units)
    true_family = family if rng.random() < 0.6 else rng.choice(["poisson", "negbin"])
    true_type = inflation if rng.random() < 0.6 else rng.choice(_TYPES)
    predictors = X @ beta + offset + in_base, Z @ alpha + in_zero
    y = _counts(rng, true_family, true_type, *predictors, log_theta)
    if rng.random() < 0.2:
        y[(rng.random(g.max() + 1) < 0.25)[g]] = 0

    weights = [np.ones(rows), rng.integers(1, 5, rows) * 1.0, rng.uniform(0.1, 2, rows)]
    frame = {"y": y, "o": offset, "w": weights[rng.choice(3, p=[0.7, 0.15, 0.15])], "g": g, "h": h}
    frame |= {f"x{k}": each for k, each in enumerate((X @ x_units).T) if k}
    truth = [np.linalg.solve(x_units, beta)]
    if inflation != "none":
        frame |= {f"z{k}": each for k, each in enumerate((Z @ z_units).T) if k}
        truth.append(np.linalg.solve(z_units, alpha))
    truth = np.concatenate([*truth, [log_theta] * (family == "negbin"), variances])
    return Problem(seed, structure, family, inflation, pd.DataFrame(frame), badly_scaled, truth)


def synthetic(seed):
    """A problem of 30 to 1,024 rows in 4 to 64 groups, with 20% to 95% zeros."""
    rng = np.random.default_rng([2018, seed])
    structure = list(MODELS)[seed % len(MODELS)]
    family, inflation = MODELS[structure][rng.integers(len(MODELS[structure]))]
    while True:
        problem = _draw(rng, seed, structure, family, inflation)
        y = problem.frame.y
        if 0.2 <= np.mean(y == 0) <= 0.95 and np.sum(y > 0) >= 5:
            return problem
