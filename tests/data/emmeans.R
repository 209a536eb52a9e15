# Marginal means of pscl and glmmTMB fits. Run from this folder: Rscript emmeans.R
suppressMessages({library(pscl); library(glmmTMB); library(emmeans); library(jsonlite)})

# The chemists, with their children as a factor of three levels.
chemists <- transform(bioChemists, kids = factor(pmin(kid5, 2)))
control <- zeroinfl.control(reltol = 1e-14)
mixture <- zeroinfl(art ~ fem * kids + mar + ment | fem + ment, chemists, control = control)
negbin <- glmmTMB(art ~ fem * kids + mar + ment, chemists, family = nbinom2)

table_of <- function(grid, ...) as.data.frame(summary(grid, infer = TRUE, df = Inf, ...))
cells <- emmeans(mixture, ~ kids | fem)
found <- list(
  equal = table_of(cells),
  proportional = table_of(emmeans(mixture, ~fem, weights = "proportional")),
  zeros = table_of(emmeans(mixture, ~ ment, mode = "prob0", at = list(ment = c(0, 10, 30)))),
  tukey = table_of(contrast(cells, "revpairwise"), adjust = "tukey"),
  holm = table_of(contrast(cells, "revpairwise"), adjust = "holm"),
  control = table_of(contrast(cells, "trt.vs.ctrl", ref = 2), adjust = "bonferroni"),
  ratios = table_of(contrast(regrid(cells, "log"), "revpairwise"), type = "response"),
  trends = table_of(emtrends(mixture, ~fem, "ment", delta.var = 1e-5)),
  response_scale = table_of(emmeans(regrid(ref_grid(negbin)), ~fem)),
  link_scale = table_of(emmeans(negbin, ~fem), type = "response")
)

# The errors of emmeans 1.8.4 for "prob0" differ from the delta method on pscl's own predictions.
average_zero <- function(ment, change = 0) {
  moved <- mixture
  moved$coefficients <- relist(unlist(mixture$coefficients) + change, mixture$coefficients)
  rows <- do.call(expand.grid, c(lapply(chemists[c("fem", "kids", "mar")], levels), ment = ment))
  mean(predict(moved, rows, type = "prob")[, 1])
}
found$zeros$delta_SE <- sapply(found$zeros$ment, function(ment) {
  steps <- 1e-6 * diag(length(coef(mixture)))
  slopes <- apply(steps, 1, function(h) average_zero(ment, h) - average_zero(ment, -h)) / 2e-6
  sqrt(drop(slopes %*% vcov(mixture) %*% slopes))
})
write_json(found, "emmeans.json", digits = 10, dataframe = "columns")
