# Writes limits.json: censored, truncated and variance-weighted fits from survival, VGAM, glm and
# glmmTMB, on public data. Run it in this directory with Rscript.
suppressMessages({
  library(survival)
  library(VGAM)
  library(glmmTMB)
})
data(Affairs, package = "AER")
data(bioChemists, package = "pscl")
data(Insurance, package = "MASS")

described <- function(fit, params = coef(fit), covariance = vcov(fit)) {
  list(llf = as.numeric(logLik(fit)), params = unname(params), bse = unname(sqrt(diag(covariance))))
}
with_scale <- function(fit) described(fit, c(coef(fit), log(fit$scale)))
exact <- survreg.control(rel.tolerance = 1e-13)
exactly <- vglm.control(epsilon = 1e-13, maxit = 200)

a <- Affairs
a$low <- ifelse(a$affairs <= 0, NA, pmin(a$affairs, 12))
a$high <- ifelse(a$affairs >= 12, NA, a$affairs)
tobit <- survreg(Surv(low, high, type = "interval2") ~ age + rating, a, dist = "gaussian", control = exact)
lifetimes <- survreg(Surv(time, status) ~ age + sex, lung, dist = "lognormal", control = exact)

b <- bioChemists
b$top <- pmin(b$art, 4)
b$seen <- as.numeric(b$art < 4)
top_coded <- vglm(SurvS4(top, seen) ~ kid5 + ment, cens.poisson, b, control = exactly)
from_two <- vglm(art ~ kid5 + ment, gaitdpoisson(truncate = 0:1), b[b$art >= 2, ], control = exactly)

i <- Insurance[Insurance$Claims > 0, ]
i$rate <- i$Claims / i$Holders
i$age <- as.numeric(i$Age)
rates <- glm(rate ~ age, Gamma("log"), i, weights = Holders, epsilon = 1e-14)
likelihood <- glmmTMB(rate ~ age, i, Gamma("log"), dispformula = ~ offset(log(Holders)))

jsonlite::write_json(
  list(
    tobit = with_scale(tobit),
    lifetimes = with_scale(lifetimes),
    top_coded = described(top_coded),
    from_two = described(from_two),
    rates = list(params = unname(coef(rates)), llf = as.numeric(logLik(likelihood)))
  ),
  "limits.json",
  digits = 12, auto_unbox = TRUE
)
