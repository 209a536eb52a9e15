# Fit a mixture, with standard errors, to each frame in a file. Prints the seconds and the
# log-likelihood of each fit, and then the peak memory in MB.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
family <- arguments[2]
base <- arguments[3]
zero <- arguments[4]
input <- file(arguments[5], "rb")
columns <- arguments[-(1:5)]
suppressMessages(library(package, character.only = TRUE))

fit_mixture <- function(frame) {
  if (package == "pscl") {
    zeroinfl(as.formula(paste(base, "|", zero)), frame, dist = family)
  } else {
    glmmTMB(as.formula(base), frame, ziformula = as.formula(paste("~", zero)),
            family = if (family == "poisson") poisson else nbinom2)
  }
}

while (length(rows <- readBin(input, "double", 1))) {
  frame <- as.data.frame(matrix(readBin(input, "double", rows * length(columns)), rows))
  names(frame) <- columns
  start <- Sys.time()
  fit <- suppressWarnings(fit_mixture(frame))
  covariance <- suppressWarnings(vcov(fit))
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  cat(sprintf("%.6f %.8f\n", seconds, if (package == "pscl") fit$loglik else -fit$fit$objective))
}

status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NaN"
cat(strsplit(grep("^VmHWM", status, value = TRUE), "\\s+")[[1]][2] |> as.numeric() * 1024 / 1e6, "\n")
