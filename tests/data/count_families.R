# Makes count_families.json: Rscript count_families.R
library(glmmTMB)
set.seed(1)
n <- 300
x <- round(rnorm(n), 2)
trials <- sample(5:30, n, replace = TRUE)
p <- plogis(-0.4 + 0.6 * x)
kept <- runif(n) > plogis(-1 + 0.5 * x)
successes <- kept * rbinom(n, trials, rbeta(n, 6 * p, 6 * (1 - p)))
count <- rnbinom(n, mu = exp(1 + 0.4 * x), size = 3)
d <- data.frame(x, trials, successes, count)

describe <- function(fit) {
  se <- unname(sqrt(diag(vcov(fit, full = TRUE))))
  list(llf = as.numeric(logLik(fit)), params = unname(fit$fit$par), se = se)
}
fits <- list(
  betabinomial = glmmTMB(cbind(successes, trials - successes) ~ x, d, betabinomial, ziformula = ~x),
  negbin1 = glmmTMB(count ~ x, d, nbinom1),
  genpoisson = glmmTMB(count ~ x, d, genpois),
  compoisson = glmmTMB(count ~ x, d, compois),
  truncated = glmmTMB(count ~ x, d[d$count > 0, ], truncated_nbinom2)
)
result <- list(source = paste("glmmTMB", packageVersion("glmmTMB")), data = as.list(d), fits = lapply(fits, describe))
writeLines(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "count_families.json")
