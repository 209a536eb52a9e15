"""Each count family's log-probability from its textbook definition, in mpmath."""

import functools

import mpmath as mp


def poisson(y, base):
    return y * base - mp.exp(base) - mp.loggamma(y + 1)


def negbin(y, base, dispersion):
    mean, theta = mp.exp(base), mp.exp(dispersion)
    ways = mp.loggamma(y + theta) - mp.loggamma(theta) - mp.loggamma(y + 1)
    return ways + theta * mp.log(theta / (theta + mean)) + y * mp.log(mean / (theta + mean))


def geometric(y, base):
    return negbin(y, base, 0)


def negbin1(y, base, dispersion):
    return negbin(y, base, base - dispersion)


def binomial(y, base, trials):
    return mp.log(mp.binomial(trials, y)) + y * base - trials * mp.log1p(mp.exp(base))


def betabinomial(y, base, dispersion, trials):
    a, b = (mp.exp(dispersion) / (1 + mp.exp(sign * base)) for sign in (-1, 1))
    return mp.log(
        mp.binomial(trials, y) * mp.rf(a, y) * mp.rf(b, trials - y) / mp.rf(a + b, trials)
    )


def genpoisson(y, base, dispersion):
    theta, lam = mp.exp(base - dispersion / 2), 1 - mp.exp(-dispersion / 2)

    def term(k):
        if k > 1 and theta + lam * k <= 0:
            return mp.mpf(0)
        return theta * (theta + lam * k) ** (k - 1) * mp.exp(-theta - lam * k) / mp.factorial(k)

    short = theta + 200 * lam < 0
    return mp.log(term(y) / (mp.fsum(map(term, range(200))) if short else 1))


@functools.cache
def _log_factorials(precision):
    return [mp.loggamma(k + 1) for k in range(70)]


def _with_mean(y, base, log_weights):
    """The power series with these weights whose log mean is `base`."""
    weights = [mp.exp(each) for each in log_weights]
    theta = mp.mpf(min(base, 0))
    while True:
        rate, sums = mp.exp(theta), [0, 0, 0]
        for k, weight in reversed(list(enumerate(weights))):
            sums = [total * rate + weight * k**power for power, total in enumerate(sums)]
        mean = sums[1] / sums[0]
        step = (base - mp.log(mean)) * mean / (sums[2] / sums[0] - mean**2)
        if abs(step) < 1e-80:
            return theta * y + log_weights[y] - mp.log(sums[0])
        theta += step


def compoisson(y, base, dispersion):
    nu = mp.exp(-dispersion)
    return _with_mean(y, base, [-nu * each for each in _log_factorials(mp.mp.prec)])


def doublepoisson(y, base, dispersion):
    phi, factorials = mp.exp(-dispersion), _log_factorials(mp.mp.prec)
    saturated = [k * mp.log(k) - k if k else 0 for k in range(len(factorials))]
    return _with_mean(
        y, base, [(1 - phi) * s - f for s, f in zip(saturated, factorials, strict=True)]
    )
