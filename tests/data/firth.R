# Writes firth.json: brglm2's mean bias reduction, with its data. Run it in this directory with
# Rscript.
suppressMessages(library(brglm2))
set.seed(1)
d <- data.frame(x = round(rnorm(30), 2), g = rep(c("a", "b", "c"), 10), t = 1 + 0:29 %% 4)
d$w <- 1 + 0:29 %% 2
d$counts <- rpois(30, d$t * exp(0.5 * d$x - 0.5))
d$sparse <- d$counts * (d$g != "c")
d$split <- as.integer(d$x > 0.2)
d$successes <- ifelse(d$g == "b", d$t, rbinom(30, d$t, plogis(d$x)))
d$spread <- rnbinom(30, mu = exp(1 + 0.5 * d$x), size = 2)

control <- brglmControl(type = "AS_mean", epsilon = 1e-11, maxit = 2000, slowit = 0.5)
reduced <- function(formula, family, weights = rep(1, 30)) {
  d$frequency <- weights
  fit <- glm(formula, family, d, weights = frequency, method = "brglmFit", control = control)
  stopifnot(fit$converged)
  list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))))
}
# brnb's dispersion is 1/theta, so its log is the negative of ours.
negbin <- brnb(spread ~ x + g, d, link = "log", transformation = "log", type = "AS_mean",
               epsilon = 1e-11, maxit = 2000)
stopifnot(negbin$converged)
fits <- list(
  poisson = reduced(counts ~ x + g + offset(log(t)), poisson, d$w),
  poisson_separated = reduced(sparse ~ x + g + offset(log(t)), poisson),
  bernoulli_separated = reduced(split ~ x + g, binomial),
  binomial_separated = reduced(cbind(successes, t - successes) ~ x + g, binomial),
  negbin = list(
    params = unname(coef(negbin, "full")) * c(1, 1, 1, 1, -1),
    bse = unname(sqrt(diag(vcov(negbin, "full"))))
  )
)
version <- as.character(packageVersion("brglm2"))
jsonlite::write_json(list(brglm2 = version, data = as.list(d), fits = fits), "firth.json",
                     digits = 12, auto_unbox = TRUE)
