# Makes random_intercepts.json: glmmTMB's fits with random intercepts.
# The data are counts of ticks on red grouse chicks (Elston et al. 2001), distributed with lme4.
# Run from this directory: Rscript random_intercepts.R
library(glmmTMB)

record <- function(fit, formula, inflation) {
  part <- function(name) {
    table <- summary(fit)$coefficients[[name]]
    list(
      estimate = I(unname(table[, 1])),
      se = I(unname(table[, 2])),
      sd = lapply(VarCorr(fit)[[name]], function(v) unname(attr(v, "stddev"))),
      effects = lapply(ranef(fit)[[name]], function(e) as.list(setNames(e[, 1], rownames(e))))
    )
  }
  list(formula = formula, inflation = inflation, base = part("cond"), zero = part("zi"))
}

data <- lme4::grouseticks
mixture <- glmmTMB(
  TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | LOCATION), data, poisson, ziformula = ~1
)
hurdle <- glmmTMB(
  TICKS ~ YEAR + cHEIGHT + (1 | BROOD), data, truncated_poisson,
  ziformula = ~ YEAR + cHEIGHT + (1 | LOCATION)
)
fits <- list(
  record(mixture, "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | LOCATION) | 1", "mixture"),
  record(
    hurdle, "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) | C(YEAR) + cHEIGHT + (1 | LOCATION)", "hurdle"
  )
)
jsonlite::write_json(
  list(glmmTMB = as.character(packageVersion("glmmTMB")), fits = fits),
  "random_intercepts.json", auto_unbox = TRUE, digits = 5
)
