# Time one mixture fit with standard errors. Prints the seconds and the log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)
tool <- arguments[1]
family <- arguments[2]
stopifnot(arguments[3] == "mixture")
rows <- as.integer(arguments[4])

frame <- as.data.frame(matrix(readBin(arguments[5], "double", rows * 16), rows))
names(frame) <- c("y", paste0("x", 0:9), paste0("z", 0:4))
base <- paste("y ~", paste0("x", 1:9, collapse = " + "))
zero <- paste0("z", 1:4, collapse = " + ")
suppressMessages(library(tool, character.only = TRUE))

seconds <- system.time({
  fit <- if (tool == "pscl") {
    zeroinfl(as.formula(paste(base, "|", zero)), frame, dist = family)
  } else {
    glmmTMB(as.formula(base), frame, ziformula = as.formula(paste("~", zero)),
            family = if (family == "poisson") poisson else nbinom2)
  }
  covariance <- vcov(fit)
})[["elapsed"]]
cat(sprintf("%.3f %.6f\n", seconds, as.numeric(logLik(fit))))
