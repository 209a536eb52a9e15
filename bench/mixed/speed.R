# Time glmmTMB, with standard errors, on each response column of a file.
# Arguments: the file, the right side, the zero formula, the family, and the responses.
# Prints the seconds and the log-likelihood of each fit.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
family <- switch(arguments[4], poisson = poisson, negbin = nbinom2)
fit_to <- function(response) {
  suppressWarnings(glmmTMB(as.formula(paste(response, "~", arguments[2])), data, family = family,
                           ziformula = as.formula(arguments[3])))
}
for (response in arguments[-(1:4)]) {
  start <- Sys.time()
  # logLik() hides the value of a fit whose Hessian is not positive definite.
  llf <- tryCatch(-fit_to(response)$fit$objective, error = function(error) NaN)
  cat(sprintf("%.6f %.8f\n", as.numeric(Sys.time() - start, units = "secs"), llf))
}
