# Makes after_mixed.json: glmmTMB's group effects, predictions and tests after mixed fits.
# The data are lme4's grouseticks (Elston et al. 2001) and MASS's epil (Thall and Vail 1990).
# Run from this directory: Rscript after_mixed.R
library(glmmTMB)

record <- function(fit, rows) {
  effects <- as.data.frame(ranef(fit, condVar = TRUE))
  predicted <- function(...) lapply(predict(fit, type = "response", se.fit = TRUE, ...), function(x) unname(x[rows]))
  list(
    effects = list(
      factor = effects$grpvar, term = as.character(effects$term), level = as.character(effects$grp),
      estimate = effects$condval, std_error = effects$condsd
    ),
    rows = rows - 1, fitted = predicted(), zero = predicted(re.form = NA)
  )
}

ticks <- glmmTMB(
  TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | LOCATION), lme4::grouseticks, poisson, ziformula = ~1
)
slopes <- glmmTMB(y ~ lbase + trt + period + (1 + period | subject), MASS::epil, poisson)
intercepts <- glmmTMB(y ~ lbase + trt + period + (1 | subject), MASS::epil, poisson)
untreated <- glmmTMB(y ~ lbase + period + (1 | subject), MASS::epil, poisson)
profile <- confint(intercepts, "trtprogabide", method = "uniroot")
jsonlite::write_json(
  list(
    glmmTMB = as.character(packageVersion("glmmTMB")),
    ticks = record(ticks, seq(1, 403, by = 20)),
    seizures = record(slopes, seq(1, 236, by = 13)),
    slope_deviance = anova(intercepts, slopes)$Chisq[2],
    treatment_deviance = anova(untreated, intercepts)$Chisq[2],
    treatment_profile = unname(profile[1, 1:2])
  ),
  "after_mixed.json", auto_unbox = TRUE, digits = 6
)
