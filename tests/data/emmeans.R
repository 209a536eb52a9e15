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
write_json(found, "emmeans.json", digits = 10, dataframe = "columns")
