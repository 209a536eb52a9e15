"""An independent likelihood and many-start optimiser, in NumPy and SciPy. It imports no zijax."""

import numpy as np
from scipy import optimize, special


def _softplus(x):
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


class Likelihood:
    """The log-likelihood and its hand-derived gradient, on standardised columns."""

    def __init__(self, problem):
        self.problem = problem
        self.zero = problem.y == 0
        self.counts, self.position = np.unique(problem.y, return_inverse=True)
        self.constant = -special.gammaln(problem.y + 1)
        if problem.family == "binomial":
            failures = problem.trials - problem.y
            self.constant += special.gammaln(problem.trials + 1) - special.gammaln(failures + 1)
        self.X, self.Z = (self._standardise(design) for design in (problem.X, problem.Z))
        self.widths = self.X.shape[1], self.Z.shape[1]
        self.size = sum(self.widths) + (problem.family == "negbin")
        self.size += 2 * (problem.inflation == "tau")

    @staticmethod
    def _standardise(design):
        slopes = design[:, 1:]
        return np.column_stack([design[:, 0], (slopes - slopes.mean(0)) / slopes.std(0)])

    def from_user(self, params):
        """Our coordinates for coefficients (base, zero, τ, log θ) on the problem's own columns."""
        base, zero, rest = np.split(np.nan_to_num(params), np.cumsum(self.widths))
        pieces = [
            np.r_[design.mean(0) @ beta, design[:, 1:].std(0) * beta[1:]]
            for design, beta in ((self.problem.X, base), (self.problem.Z, zero))
        ]
        return np.concatenate([*pieces, rest])

    def _rising(self, log_theta):
        """log Γ(y + θ) − log Γ(θ) − y log θ and its slope in log θ."""
        theta, y = np.exp(log_theta), self.counts
        if theta < 1e4:
            value = special.gammaln(y + theta) - special.gammaln(theta) - y * log_theta
            slope = theta * (special.digamma(y + theta) - special.digamma(theta)) - y
        else:
            ratio = np.arange(y[-1]) / theta
            value = np.r_[0, np.cumsum(np.log1p(ratio))][y.astype(int)]
            slope = np.r_[0, np.cumsum(-ratio / (1 + ratio))][y.astype(int)]
        return value[self.position], slope[self.position]

    def base(self, eta, log_theta):
        """l₀ and log π_y − l₀, each with its slopes in η and log θ."""
        y, family = self.problem.y, self.problem.family
        if family == "poisson":
            return (-np.exp(eta), -np.exp(eta), 0), (y * eta, y, 0)
        if family == "binomial":
            trials = self.problem.trials
            return (-trials * _softplus(eta), -trials * special.expit(eta), 0), (y * eta, y, 0)
        theta, gap = np.exp(log_theta), eta - log_theta
        soft, share = _softplus(gap), special.expit(gap)
        rising, slope = self._rising(log_theta)
        return (
            (-theta * soft, -theta * share, theta * (share - soft)),
            (rising + y * (eta - soft), y * (1 - share), slope + y * share),
        )

    def _log_odds(self, gamma, l0, l1, tau):
        """g and its slopes in γ, l₀ and l₁."""
        if self.problem.inflation == "mixture":
            extra = special.expit(gamma - l0)
            return np.logaddexp(gamma, l0) - l1, extra, special.expit(l0 - gamma), -1
        fixed = {"multiplicative": (0, 0), "additive": (-1, 0), "hurdle": (-1, 1)}
        tau1, tau2 = fixed.get(self.problem.inflation, tau)
        return gamma + (1 + tau1) * l0 + (tau2 - 1) * l1, 1, 1 + tau1, tau2 - 1

    def __call__(self, params):
        p, q = self.widths
        estimated_theta = self.problem.family == "negbin"
        log_theta = min(max(params[-1], -200), 200) if estimated_theta else 0.0
        eta = np.clip(self.X @ params[:p], -400, 400)
        (l0, l0_eta, l0_theta), (ratio, ratio_eta, ratio_theta) = self.base(eta, log_theta)
        base_zero, rest = np.exp(l0), -np.expm1(l0)
        l1 = np.where(l0 < -1, np.log1p(-base_zero), np.log(rest))
        l1_l0 = -base_zero / rest
        g, g_gamma, g_l0, g_l1 = self._log_odds(
            self.Z @ params[p : p + q], l0, l1, params[p + q :][:2]
        )

        positive = ~self.zero
        value = -_softplus(np.where(self.zero, -g, g)).sum()
        value += (ratio + self.constant + l0 - l1)[positive].sum()
        residual = np.where(self.zero, special.expit(-g), -special.expit(g))
        in_l0 = residual * (g_l0 + g_l1 * l1_l0) + positive * (1 - l1_l0)
        slopes = [(in_l0 * l0_eta + positive * ratio_eta) @ self.X, (residual * g_gamma) @ self.Z]
        if self.problem.inflation == "tau":
            slopes.append([residual @ l0, residual @ l1])
        if estimated_theta:
            slopes.append([(in_l0 * l0_theta + positive * ratio_theta).sum()])
        return value, np.concatenate(slopes)


def climb(likelihood, start, *, tolerance=1e-15, iterations=1500):
    """L-BFGS from one start: the log-likelihood reached, and where."""

    def loss(params):
        value, gradient = likelihood(params)
        usable = np.isfinite(value) and np.abs(gradient).max() < 1e100
        return (-value, -gradient) if usable else (1e100, np.zeros_like(params))

    options = {"maxiter": iterations, "ftol": tolerance, "gtol": 1e-7, "maxcor": 20}
    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return -found.fun, found.x


def _random_starts(likelihood, count, rng):
    problem, (p, q) = likelihood.problem, likelihood.widths
    average = problem.y[problem.y > 0].mean()
    if problem.family == "binomial":
        average /= max(problem.trials.mean() - average, 1)
    for number in range(count):
        spread = (0.0, 1.0, 3.0, 0.5, 2.0)[number % 5] if number != 5 else 1.0
        start = rng.normal(size=likelihood.size) * (spread or 0.1 * number)
        start[:p] *= 0.15
        start[0] += np.log(average)
        start[p + q :] *= 0.5
        yield start


def _edge_starts(likelihood, fitted, rng, count=12):
    """Starts for a mixture that put the extra zeros at one edge of the covariates.

    Of 3,000 random directions, half the starts take those with the most surprising run of zeros
    beyond the last positive count. The others take those whose outermost rows have the greatest
    excess of zeros, which finds the cells of a table.
    """
    (p, q), zero = likelihood.widths, likelihood.zero
    log_theta = np.clip(fitted[-1], -5, 20) if likelihood.problem.family == "negbin" else 0.0
    eta = np.clip(likelihood.X @ fitted[:p], -30, 30)
    log_zero = np.maximum(likelihood.base(eta, log_theta)[0][0], -30)
    directions = rng.normal(size=(q - 1, 3000 if q > 2 else 20))
    directions /= np.linalg.norm(directions, axis=0)
    heights = likelihood.Z[:, 1:] @ directions

    last_positive = heights[~zero].max(axis=0)
    surprise = -log_zero @ (heights > last_positive + 1e-9)
    share = rng.uniform(0.02, 0.4, len(surprise))
    cut = np.sort(heights, axis=0)[((1 - share) * len(zero)).astype(int), np.arange(len(share))]
    outer, chance = heights >= cut, np.exp(log_zero)
    excess = ((zero - chance) @ outer) / np.sqrt((chance * (1 - chance)) @ outer + 1)
    for merit, edge, level, slopes in (
        (surprise, last_positive, 0, (10, 40)),
        (excess, cut, -2, (3,)),
    ):
        distinct = np.unique(merit.round(6), return_index=True)[1]
        for number, best in enumerate(distinct[::-1][: count // 2]):
            slope, start = slopes[number % len(slopes)], fitted.copy()
            start[p : p + q] = np.r_[level - slope * edge[best], slope * directions[:, best]]
            if likelihood.problem.family == "negbin":
                start[-1] = min(log_theta, 4)
            yield start


def best_of_many(problem):
    """The highest log-likelihood from many short climbs, of which the best three are finished."""
    likelihood, rng = Likelihood(problem), np.random.default_rng(1)

    def explore(starts):
        found = [climb(likelihood, start, tolerance=1e-8, iterations=80) for start in starts]
        return sorted(found, key=lambda pair: -pair[0])

    count = 40 if problem.inflation in ("mixture", "tau") else 20
    found = explore(_random_starts(likelihood, count, rng))
    if problem.inflation == "mixture" and likelihood.widths[1] > 1:
        with np.errstate(all="ignore"):
            found += explore(list(_edge_starts(likelihood, found[0][1], rng)))
    found.sort(key=lambda pair: -pair[0])
    return max(climb(likelihood, params)[0] for _, params in found[:3])


def is_finite_maximum(likelihood, params):
    """Whether the score vanishes, the curvature is negative, and the likelihood falls both ways
    along its flattest direction, as it would not at a point on the way to infinity."""
    with np.errstate(all="ignore"):
        value, gradient = likelihood(params)
        steps = 1e-6 * np.eye(len(params))
        slopes = [likelihood(params - h)[1] - likelihood(params + h)[1] for h in steps]
        information = np.array(slopes) / 2e-6
        information = (information + information.T) / 2
        scale = np.abs(np.diag(information)) ** -0.5
        if not np.isfinite(scale).all():
            return False
        curvatures, vectors = np.linalg.eigh(information * scale * scale[:, None])
        if curvatures[0] <= 0:
            return False
        # Each column is one standard error long.
        errors = scale[:, None] * vectors / np.sqrt(curvatures)
        if np.sum((gradient @ errors) ** 2) > 1e-6:
            return False
        widest = errors[:, np.argmax((errors**2).sum(0))]
        widest *= min(0.1, 0.5 * (1 + np.linalg.norm(params)) / np.linalg.norm(widest))
        near = (0.01, 0.1, 1.0)
        return all(
            any(likelihood(params + sign * size * widest)[0] < value - 1e-10 for size in near)
            for sign in (1, -1)
        )
