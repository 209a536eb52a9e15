# Writes extension_fits.json: simulated data, and the fits to them by glmmTMB and VGAM.
# Run from this folder:  Rscript extension_fits.R
suppressMessages({library(glmmTMB); library(VGAM); library(jsonlite)})
set.seed(20)
n <- 400
x <- round(runif(n, -1.5, 1.5), 2)
extra <- rbinom(n, 1, plogis(-1 + 0.6 * x))

amounts <- rpois(n, exp(0.6 + 0.3 * x))
tweedie_y <- signif((1 - extra) * rgamma(n, 1.4 * amounts, scale = exp(0.2 * x)), 5)
gamma_y <- signif((1 - extra) * rgamma(n, 2.5, scale = exp(0.5 + 0.4 * x) / 2.5), 5)
tobit_y <- signif(pmax(rnorm(n, 0.5 + 0.8 * x, 1.2), 0), 5)
source <- sapply(x, function(v) sample(3, 1, prob = exp(c(0, -1.2 + 0.5 * v, -1 - 0.4 * v))))
count_y <- ifelse(source == 1, rpois(n, exp(1.6 + 0.3 * x)), c(NA, 0, 3)[source])
d <- data.frame(x, tweedie_y, gamma_y, tobit_y, count_y)

# Coefficients are listed in the order base, zero, dispersion, power.
from_tmb <- function(fit) list(llf = c(logLik(fit)), params = unname(fit$fit$par),
                               bse = unname(sqrt(diag(vcov(fit, full = TRUE)))))
from_vgam <- function(formula, family) {
  fit <- vglm(formula, family, data = d, epsilon = 1e-12, maxit = 200)
  list(llf = logLik(fit), params = Filter(function(b) b != 0, c(coef(fit, matrix = TRUE))))
}

fits <- list(
  tweedie_plain = from_tmb(glmmTMB(tweedie_y ~ x, d, glmmTMB::tweedie())),
  tweedie_mixture = from_tmb(glmmTMB(tweedie_y ~ x, d, glmmTMB::tweedie(), ziformula = ~x)),
  gamma_hurdle = from_tmb(glmmTMB(gamma_y ~ x, d, ziGamma("log"), ziformula = ~x)),
  tobit = from_vgam(tobit_y ~ x, tobit(Lower = 0)),
  values_mixture = from_vgam(count_y ~ x, gaitdpoisson(i.mlm = c(0, 3), zero = NULL)),
  values_hurdle = from_vgam(count_y ~ x, gaitdpoisson(a.mlm = c(0, 3), zero = NULL))
)
versions <- sapply(c("glmmTMB", "VGAM"), function(p) format(packageVersion(p)))
write_json(list(versions = as.list(versions), data = as.list(d), fits = fits),
           "extension_fits.json", digits = 12, auto_unbox = TRUE)
