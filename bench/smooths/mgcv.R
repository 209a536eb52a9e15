# Fit mgcv to the rows of a file, once for each value of its column `replicate`.
# Arguments: the file, the function (gam or bam), the family, the file for predictions, and the
# formula of each predictor. Prints the seconds and the effective degrees of freedom of each fit.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
formulas <- lapply(arguments[-(1:4)], as.formula)
if (length(formulas) == 1) formulas <- formulas[[1]]
data <- read.csv(arguments[1])
predictions <- NULL
for (rows in split(data, data$replicate)) {
  family <- get(arguments[3])()
  start <- Sys.time()
  fit <- switch(arguments[2],
    gam = gam(formulas, family, rows, method = "REML"),
    bam = bam(formulas, family, rows),
    discrete = bam(formulas, family, rows, discrete = TRUE)
  )
  cat(sprintf("%.6f %.4f\n", as.numeric(Sys.time() - start, units = "secs"), sum(fit$edf)))
  predictions <- rbind(predictions, as.matrix(fit$linear.predictors))
}
write.csv(predictions, arguments[4], row.names = FALSE)
