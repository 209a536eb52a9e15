# Writes smooths.json: mgcv's REML fits to public data. Run it in this directory with Rscript.
# The data are pscl's bioChemists (Long, 1990), AER's NMES1988 (Deb and Trivedi, 1997) and R's
# Seatbelts (Harvey and Durbin, 1986).
suppressMessages(library(mgcv))
data("bioChemists", package = "pscl")
data("NMES1988", package = "AER")
chemists <- transform(bioChemists, w = 1 + (seq_along(art) - 1) %% 3)
roads <- transform(as.data.frame(Seatbelts), time = 0:191, month = 0:191 %% 12)

record <- function(model, data, predictor = 1) {
  rows <- round(seq(0, nrow(data) - 1, length.out = 40))
  linear <- predict(model, data[rows + 1, ], se.fit = TRUE)
  tests <- summary(model)$s.table
  list(
    rows = rows,
    linear = as.matrix(linear$fit)[, predictor],
    linear_se = as.matrix(linear$se.fit)[, predictor],
    edf = sum(model$edf),
    smooth_edf = I(unname(tests[, "edf"])),
    statistic = I(unname(tests[, 3]))
  )
}
reml <- function(formula, data, family = poisson, ...) {
  record(gam(formula, family = family, data = data, method = "REML", ...), data)
}

found <- list(
  mgcv = as.character(packageVersion("mgcv")),
  visits = reml(visits ~ s(age) + s(school) + chronic, NMES1988, nb()),
  articles = reml(art ~ s(ment) + s(phd) + kid5, chemists),
  cubic = reml(art ~ s(ment, bs = "cr", k = 6), chemists),
  by_factor = reml(art ~ fem + s(ment, by = fem), chemists),
  by_number = reml(art ~ ment + s(phd, by = kid5), chemists),
  surface = reml(art ~ te(ment, phd, k = 4), chemists),
  weighted = record(gam(art ~ s(ment), poisson, chemists, w, method = "REML"), chemists),
  cyclic = reml(
    DriversKilled ~ s(month, bs = "cc", k = 9) + s(time) + offset(log(kms)), roads, nb(),
    knots = list(month = c(0, 12))
  ),
  # A hurdle's likelihood is a product, so each of its parts is a model by itself.
  hurdle_zero = reml(art == 0 ~ s(ment), chemists, binomial),
  hurdle_base = record(gam(list(art ~ s(ment), ~1), ziplss(), chemists, method = "REML"), chemists)
)
writeLines(jsonlite::toJSON(found, digits = 7, auto_unbox = TRUE), "smooths.json")
