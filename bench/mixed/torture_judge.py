"""Independent marginal likelihoods and their gradients, in NumPy and SciPy. It imports no zijax.

A level's effects are Λu, with u standard normal. The parameters are the coefficients of
standardised columns, log θ, and the entries of Λ.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special, stats

BASE, ZERO = 0, 1


def _softplus(x):
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _rising(y, log_theta):
    """log Γ(y + θ) − log Γ(θ) − y log θ, and its slope in log θ."""
    theta = np.exp(log_theta)
    if theta < 1e3:
        value = special.gammaln(y + theta) - special.gammaln(theta) - y * log_theta
        return value, theta * (special.digamma(y + theta) - special.digamma(theta)) - y
    # Stirling's series, since the gamma functions cancel.
    total, logs = y + theta, np.log1p(y / theta)
    return (
        (total - 0.5) * logs - y + (1 / total - 1 / theta) / 12,
        theta * logs - y + y / (2 * total) + (1 / theta - theta / total**2) / 12,
    )


class Density(NamedTuple):
    """Each row's weighted log-density, and its derivatives."""

    value: np.ndarray
    first: tuple
    """In η, γ and log θ."""
    second: tuple | None
    """In η twice, in both, and in γ twice. So the sum of two parts is their index."""


class Likelihood:
    """A problem's rows and parameters, without the integration."""

    def __init__(self, problem):
        self.problem, frame = problem, problem.frame
        self.y, self.offset, self.weights = (frame[name].to_numpy() for name in "yow")
        self.zero, self.constant = self.y == 0, -special.gammaln(self.y + 1)
        ones = np.ones(len(frame))
        designs, self.units = [], []
        for letter in "xz":
            raw = frame[problem.covariates(letter)].to_numpy()
            units = np.diag(np.r_[1, raw.std(0)])
            units[0, 1:] = raw.mean(0)
            width = len(units) if raw.size else 0
            designs.append(np.column_stack([ones, (raw - raw.mean(0)) / raw.std(0)])[:, :width])
            self.units.append(units[:width, :width])
        self.X, self.Z = designs
        self.edges = np.cumsum([self.X.shape[1], self.Z.shape[1], problem.family == "negbin"])

        g, h, x = (frame[name].to_numpy() for name in ("g", "h", "x1"))
        size = np.sqrt(np.mean(x**2))
        # Each effect's part, levels and column; and what takes the user's effects to these.
        others, self.effect_units = {
            "intercept": ([], np.eye(1)),
            "correlated slope": ([(BASE, g, self.X[:, 1])], self.units[0][:2, :2]),
            "uncorrelated slope": ([(BASE, g, x / size)], np.diag([1, size])),
            "both parts": ([(ZERO, g, ones)], np.eye(2)),
        }.get(problem.structure, ([(BASE, h, ones)], np.eye(2)))
        self.parts, self.codes, self.columns = zip((BASE, g, ones), *others, strict=True)
        self.effects = range(len(self.parts))
        self.entries = [(k, k) for k in self.effects]
        self.entries += [(1, 0)] * (problem.structure == "correlated slope")
        self.firsts = np.cumsum([0, *(codes.max() + 1 for codes in self.codes)])
        self.places = [self.codes[k] + self.firsts[k] for k in self.effects]

    def from_user(self, params):
        """Our parameters, from those on the frame's own columns. An aliased one counts as 0."""
        base, zero, log_theta, variances = np.split(np.nan_to_num(params), self.edges)
        root = np.diag(variances[: len(self.parts)])
        if len(variances) == 3:
            root[1] = variances[1] * np.array([variances[2], np.sqrt(1 - variances[2] ** 2)])
        root = np.linalg.qr((self.effect_units @ root).T, mode="r").T
        entries = [root[entry] for entry in self.entries]
        return np.r_[self.units[0] @ base, self.units[1] @ zero, log_theta, entries]

    def at(self, params):
        return Predictors(self, params)

    def density(self, eta, gamma, log_theta, *, curvature=False):
        """Everything goes through l₀ = log π₀ and log π_y − l₀. Rows are the last axis."""
        y, zero, inflation = self.y, self.zero, self.problem.inflation
        eta = np.clip(eta, -300, 300)
        if self.problem.family == "poisson":
            l0 = l0_eta = -np.exp(eta)
            ratio, ratio_eta, l0_theta, ratio_theta, share = y * eta, y, 0, 0, 0
        else:
            theta, (rising, slope) = np.exp(log_theta), _rising(y, log_theta)
            odds = np.exp(eta - log_theta)
            soft, share = np.log1p(odds), odds / (1 + odds)
            l0, l0_eta, l0_theta = -theta * soft, -theta * share, theta * (share - soft)
            ratio, ratio_eta, ratio_theta = rising + y * (eta - soft), y - y * share, y * share
            ratio_theta += slope

        # The terms that hold l₀ or γ. `in_l0` is their slope in l₀.
        value, in_l0, in_gamma, chance = l0, 1.0, 0.0, special.expit(gamma)
        if inflation == "hurdle":
            rest = -np.expm1(l0)
            value = np.where(zero, -_softplus(-gamma), l0 - np.log(rest) - _softplus(gamma))
            in_l0, in_gamma = ~zero / rest, zero - chance
        elif inflation == "mixture":
            gap = gamma - l0
            extra = zero * special.expit(gap)
            value = np.where(zero, np.maximum(gamma, l0) + np.log1p(np.exp(-np.abs(gap))), l0)
            value, in_l0, in_gamma = value - _softplus(gamma), 1 - extra, extra - chance
        first = in_l0 * l0_eta + ratio_eta, in_gamma, in_l0 * l0_theta + ratio_theta
        second = None
        if curvature:
            bend = in_l0 * (1 - in_l0)
            in_eta = in_l0 * l0_eta * (1 - share) - ratio_eta * share
            if inflation == "mixture":
                second = in_eta + bend * l0_eta**2, -bend * l0_eta, bend - chance * (1 - chance)
            else:
                second = in_eta - bend * l0_eta**2, 0, -chance * (1 - chance)
            second = tuple(self.weights * each for each in second)
        value = self.weights * (value + ratio + self.constant)
        return Density(value, tuple(self.weights * each for each in first), second)

    def gradient(self, slopes):
        """From each row's slopes in η, γ and log θ, and then in each effect's loading."""
        in_root = [self.columns[j] @ slopes[3 + k] for j, k in self.entries]
        in_theta = [slopes[2].sum()] * (self.problem.family == "negbin")
        return np.r_[slopes[0] @ self.X, slopes[1] @ self.Z, in_theta, in_root]


class Predictors:
    """The rows at given parameters, as a function of the standard effects u."""

    def __init__(self, likelihood, params):
        self.rows = rows = likelihood
        base, zero, log_theta, entries = np.split(params, rows.edges)
        self.fixed = rows.X @ base + rows.offset, rows.Z @ zero
        self.log_theta = np.clip(log_theta.sum(), -200, 200)
        self.loadings = np.zeros((len(rows.parts), len(rows.y)))
        for (j, k), entry in zip(rows.entries, entries, strict=True):
            self.loadings[k] += entry * rows.columns[j]

    def moves(self, by_row):
        """Of η and γ, given each effect's u in each row."""
        moves = [0.0, 0.0]
        for part, loading, u in zip(self.rows.parts, self.loadings, by_row, strict=True):
            moves[part] = moves[part] + loading * u
        return moves

    def by_row(self, u):
        return [u[places] for places in self.rows.places]

    def density(self, by_row, shift=(0, 0, 0), *, curvature=False):
        eta, gamma = (self.fixed[k] + shift[k] + move for k, move in enumerate(self.moves(by_row)))
        return self.rows.density(eta, gamma, self.log_theta + shift[2], curvature=curvature)

    def sums(self, in_parts):
        """The slopes in u of something with these slopes in each row's predictors."""
        rows = self.rows
        terms = (self.loadings[k] * in_parts[rows.parts[k]] for k in rows.effects)
        return np.concatenate(list(map(np.bincount, rows.codes, terms)))

    def precision(self, second):
        """H = −h″(u), as a dense matrix."""
        rows, size = self.rows, self.rows.firsts[-1]
        total = np.eye(size).ravel()
        for j in rows.effects:
            for k in rows.effects:
                terms = self.loadings[j] * self.loadings[k] * second[rows.parts[j] + rows.parts[k]]
                total -= np.bincount(rows.places[j] * size + rows.places[k], terms, size**2)
        return total.reshape(size, size)

    def mode(self, u):
        """Newton's method on h(u) = ℓ − ½|u|²: the mode uphill of u, and the rows there."""
        density = self.density(self.by_row(u), curvature=True)
        for _ in range(200):
            value, slope = density.value.sum() - u @ u / 2, self.sums(density.first) - u
            _, step, failed = linalg.lapack.dposv(self.precision(density.second), slope)
            if failed:
                concave = np.minimum(density.second[0], 0), 0, np.minimum(density.second[2], 0)
                _, step, failed = linalg.lapack.dposv(self.precision(concave), slope)
            size = max(np.max(np.abs(each)) for each in (step, *self.moves(self.by_row(step))))
            if failed or not np.isfinite(size):
                break
            for length in min(1, 3 / (size + 1e-300)) * 0.5 ** np.arange(30):
                trial = u + length * step
                density = self.density(self.by_row(trial), curvature=True)
                if density.value.sum() - trial @ trial / 2 > value - 1e-9 * (1 + abs(value)):
                    break
            u = trial
            if size < 1e-6:
                return u, density
        raise np.linalg.LinAlgError("No mode was found.")


class Marginal:
    """A function from parameters to a log-likelihood and its gradient, or NaN."""

    def __init__(self, likelihood, modes=0.0):
        self.rows, self.modes, self.best = likelihood, modes + np.zeros(likelihood.firsts[-1]), None

    def __call__(self, params):
        at = self.rows.at(params)
        try:
            with np.errstate(all="ignore"):
                u, density = at.mode(self.modes)
                root = np.linalg.cholesky(at.precision(density.second))
                inverse_root = linalg.lapack.dtrtri(root, lower=True)[0]
                value, slopes = self.integrate(at, u, density, inverse_root)
        except np.linalg.LinAlgError:
            return np.nan, np.nan * params
        # Later modes start from those of the best point, and so follow one branch.
        if np.isfinite(value) and (self.best is None or value > self.best):
            self.best, self.modes = value, u
        return value, self.rows.gradient(slopes)


class Laplace(Marginal):
    """h(û) − ½ log det H."""

    def integrate(self, at, u, density, inverse_root):
        rows, covariance, modes = self.rows, inverse_root.T @ inverse_root, at.by_row(u)
        pairs = [(j, k) for j in rows.effects for k in rows.effects]
        spread = {
            (j, k): at.loadings[j] * covariance[rows.places[j], rows.places[k]] for j, k in pairs
        }

        def bent(second, j, k):
            return spread[j, k] * second[rows.parts[j] + rows.parts[k]]

        def volume(shift):
            second = at.density(modes, shift, curvature=True).second
            return sum(at.loadings[k] * bent(second, j, k) for j, k in pairs) / 2

        # The log-determinant needs third derivatives, which are differences within each row.
        third = [(volume(step) - volume(-step)) / 2e-5 for step in 1e-5 * np.eye(3)]
        # It also moves with the mode. That is the same as moving the rows' slopes along this.
        adjoint = at.by_row(covariance @ at.sums(third))
        ahead, behind = (
            at.density([mode + step * each for mode, each in zip(modes, adjoint, strict=True)])
            for step in (1e-5, -1e-5)
        )
        slopes = [
            density.first[k] + third[k] + (ahead.first[k] - behind.first[k]) / 2e-5
            for k in range(3)
        ]
        for k, part in enumerate(rows.parts):
            direct = sum(bent(density.second, j, k) for j in rows.effects)
            slopes.append(slopes[part] * modes[k] + density.first[part] * adjoint[k] + direct)
        return density.value.sum() - u @ u / 2 + np.log(np.diag(inverse_root)).sum(), slopes


class Partial(NamedTuple):
    """The log of a sum over some nodes for each level, and the rows' mean slopes over them."""

    logs: np.ndarray
    slopes: np.ndarray


def _sum_nodes(at, by_row, log_weights, codes, indicator):
    density = at.density(by_row)
    terms = (indicator @ density.value.T).T + log_weights
    top = terms.max(0)
    shares = np.exp(terms - top)
    total = shares.sum(0)
    shares = (shares / total)[:, codes]
    pulls = [shares * each for each in density.first]
    pulls += [pulls[part] * u for part, u in zip(at.rows.parts, by_row, strict=True)]
    return Partial(top + np.log(total), np.array([each.sum(0) for each in pulls]))


def _pool(partials, codes):
    logs, slopes = (np.array(each) for each in zip(*partials, strict=True))
    total = special.logsumexp(logs, axis=0)
    shares = np.exp(logs - total)[:, None, codes]
    return Partial(total, np.where(shares > 0, shares * slopes, 0).sum(0))


def _indicator(codes):
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _axis(count, widths):
    """Points about each level's mode, and their log weights in the trapezoid rule.

    A large count pins an effect down to a thousandth of its prior's width, while a group of zeros
    leaves it spread out. So the spacing follows each level's width, and grows in the tails.
    """
    widths = np.minimum(widths, 1)
    end = np.arcsinh(np.minimum(7.5 / widths, 40) / 2)
    t = np.linspace(-1, 1, count)[:, None] * end
    return 2 * widths * np.sinh(t), np.log(4 * widths * np.cosh(t) * end / (count - 1))


def _log_prior(u):
    return -(u**2 + np.log(2 * np.pi)) / 2


class Grid(Marginal):
    """The integral over one factor's effects by brute force, with `count` points on each axis."""

    def __init__(self, likelihood, count):
        super().__init__(likelihood)
        self.count, self.indicator = count, _indicator(likelihood.codes[0])

    def integrate(self, at, u, _, inverse_root):
        codes, size = self.rows.codes[0], len(self.rows.parts)
        places = np.arange(len(u)).reshape(size, -1).T
        blocks = (inverse_root.T @ inverse_root)[places[:, :, None], places[:, None]]
        variances, directions = np.linalg.eigh(blocks)
        axes = [_axis(self.count, np.sqrt(each)) for each in variances.T]
        grid, partials = np.indices([self.count] * size).reshape(size, -1), []
        # Pieces that stay in cache are several times as fast.
        for piece in np.array_split(grid, 1 + grid.shape[1] * len(codes) // 12_000, axis=1):
            points, log_weights = u.reshape(size, 1, -1), 0
            for k, ((steps, logs), own) in enumerate(zip(axes, piece, strict=True)):
                points = points + directions[:, :, k].T[:, None] * steps[own]
                log_weights = log_weights + logs[own]
            log_weights = log_weights + _log_prior(points).sum(0)
            partials.append(_sum_nodes(at, points[..., codes], log_weights, codes, self.indicator))
        logs, slopes = _pool(partials, codes)
        return logs.sum(), slopes


class TwoFactors(Marginal):
    """Given the effects of h, those of g are integrated on a grid.

    Nested, each level of h then has a grid of its own. Crossed, they are importance sampled.
    """

    def __init__(self, likelihood, *, points=41, draws=600):
        super().__init__(likelihood)
        self.points, self.draws, self.effective_draws = points, draws, np.inf

    def _given(self, at, u, precision, outer):
        """For each row of `outer`, the integrals over the levels of g."""
        (g, h), split = self.rows.codes, self.rows.firsts[1]
        own, indicator = np.diag(precision)[:split], _indicator(g)
        centres = u[:split] - (outer - u[split:]) @ precision[split:, :split] / own
        steps, logs = _axis(self.points, own**-0.5)
        for centre, effects in zip(centres, outer, strict=True):
            points = centre + steps
            yield _sum_nodes(
                at, [points[:, g], effects[h]], logs + _log_prior(points), g, indicator
            )

    def integrate(self, at, u, density, inverse_root):
        (g, h), split = self.rows.codes, self.rows.firsts[1]
        covariance = (inverse_root.T @ inverse_root)[split:, split:]
        if self.rows.problem.structure == "nested":
            steps, log_weights = _axis(self.points, np.sqrt(np.diag(covariance)))
            outer, clusters = u[split:] + steps, h
            log_weights = log_weights + _log_prior(outer)
        else:
            # Antithetic draws from a t, whose tails are safer than a normal's.
            rng, size, freedom = np.random.default_rng(1), len(covariance), 20
            z = rng.normal(size=(self.draws // 2, size))
            z /= np.sqrt(rng.chisquare(freedom, (len(z), 1)) / freedom)
            root, z = np.linalg.cholesky(covariance), np.r_[z, -z]
            proposal = stats.multivariate_t(np.zeros(size), df=freedom).logpdf(z)
            outer, clusters = u[split:] + z @ root.T, np.zeros_like(h)
            log_weights = _log_prior(outer).sum(1) - proposal + np.log(np.diag(root)).sum()
            log_weights = log_weights[:, None] - np.log(len(z))
        owners = np.zeros(split, int)
        owners[g] = clusters
        inner = self._given(at, u, at.precision(density.second), outer)
        partials = [
            Partial(np.bincount(owners, logs) + weight, slopes)
            for (logs, slopes), weight in zip(inner, log_weights, strict=True)
        ]
        logs, slopes = _pool(partials, clusters)
        if self.rows.problem.structure == "nested":
            return logs.sum(), slopes
        shares = np.array([np.exp(each.logs - logs)[0] for each in partials])
        self.effective_draws = 1 / (shares @ shares)
        # The score in the effects has mean 0. Regressing on it takes most of the noise out of the
        # gradient, which at large counts would otherwise pass for a shift in the estimates.
        scores = [np.bincount(h, at.loadings[1] * each.slopes[0]) for each in partials] - outer
        mean = shares @ scores
        centred = scores - mean
        shares *= 1 - centred @ np.linalg.lstsq(centred.T * shares @ centred, mean, rcond=None)[0]
        return logs.sum(), np.tensordot(shares, [each.slopes for each in partials], 1)


def curvatures(marginal, params):
    """The information's eigenvalues and eigenvectors, by differences of the gradient."""
    gradient, size = marginal(params)[1], len(params)
    information = np.array([gradient - marginal(params + h)[1] for h in 1e-5 * np.eye(size)]) / 1e-5
    if not np.isfinite(information).all():
        return np.ones(size), np.eye(size)
    return np.linalg.eigh((information + information.T) / 2)


def in_standard_errors(gradient, curvature):
    """The length of Newton's step. A direction with next to no curvature counts as having 1e-3."""
    values, vectors = curvature
    return np.sqrt(np.sum((gradient @ vectors) ** 2 / np.maximum(np.abs(values), 1e-3)))


def climb(marginal, start, curvature, *, iterations=30):
    """BFGS, in coordinates that a curvature has made round: the best value met, and where."""
    basis, best = curvature[1] / np.sqrt(np.maximum(np.abs(curvature[0]), 1)), [-np.inf, start]

    def loss(shift):
        params = start + basis @ shift
        value, gradient = marginal(params)
        if not np.isfinite(value + gradient.sum()):
            return 1e100, np.zeros_like(shift)
        if value > best[0]:
            best[:] = value, params
        return -value, -gradient @ basis

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "gtol": 1e-3, "ftol": 0}
    with np.errstate(all="ignore"):
        optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return best
