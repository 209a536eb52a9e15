# Writes inference.json: predictions, residuals, Vuong statistics and robust covariances from pscl
# and sandwich, on pscl's bioChemists data (Long, 1990). Run it in this directory with Rscript.
suppressMessages({
  library(pscl)
  library(sandwich)
})

d <- bioChemists
d$lab <- (seq_len(nrow(d)) - 1) %/% 15
d$w <- 1 + (seq_len(nrow(d)) - 1) %% 4 / 2
rows <- seq(1, nrow(d), by = 57)
# The reference level that zijax takes: the first in sorted order.
d$mar <- factor(d$mar, levels = c("Married", "Single"))

both <- art ~ fem + mar + kid5 + ment | ment
mixture <- zeroinfl(both, d, reltol = 1e-15)
weighted <- suppressWarnings(zeroinfl(both, d, weights = w, reltol = 1e-15))
hurdle_nb <- hurdle(both, d, dist = "negbin", reltol = 1e-15)
plain <- glm(art ~ fem + mar + kid5 + ment, poisson, d, epsilon = 1e-14)

by_row <- function(fit) {
  list(
    mean = predict(fit, type = "response")[rows],
    base_mean = predict(fit, type = "count")[rows],
    prob = predict(fit, type = "prob")[rows, 1:4],
    response = residuals(fit, "response")[rows],
    pearson = residuals(fit, "pearson")[rows]
  )
}

# vuong() only prints its statistics.
options(digits = 10, width = 200)
vuong_statistics <- function(first, second) {
  printed <- tail(capture.output(vuong(first, second)), 3)
  setNames(lapply(strsplit(printed, " +"), function(x) as.numeric(x[2])), c("none", "aic", "bic"))
}
rival <- glm(art ~ phd + ment, poisson, d, epsilon = 1e-14)

golden <- list(
  versions = sapply(c("pscl", "sandwich"), function(p) format(packageVersion(p)), simplify = FALSE),
  rows = rows - 1,
  mixture = by_row(mixture),
  hurdle = by_row(hurdle_nb),
  vuong = vuong_statistics(mixture, rival),
  # pscl leaves theta out of its count of coefficients, so only the raw statistic is comparable.
  vuong_hurdle = vuong_statistics(mixture, hurdle_nb)$none,
  covariance = list(
    sandwich = sandwich(mixture),
    cluster = vcovCL(mixture, cluster = d$lab),
    two_way = vcovCL(mixture, cluster = d[c("lab", "phd")]),
    sampling = sandwich(weighted),
    sampling_cluster = vcovCL(weighted, cluster = d$lab)
  ),
  glm = list(
    leverage = hatvalues(plain)[rows],
    cooks_distance = cooks.distance(plain)[rows],
    mean_error = predict(plain, type = "response", se.fit = TRUE)$se.fit[rows],
    profile = suppressMessages(confint(MASS:::profile.glm(plain, del = 0.1, maxsteps = 40))),
    score = anova(update(plain, . ~ . - kid5 - mar), plain, test = "Rao")$Rao[2]
  )
)
jsonlite::write_json(golden, "inference.json", digits = I(10), auto_unbox = TRUE)
