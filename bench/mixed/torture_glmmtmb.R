# Fit each problem in a folder's problems.json, within a time limit, and print a line of JSON for each.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
limit <- as.numeric(arguments[2])
suppressMessages(library(glmmTMB))

fit_problem <- function(problem) {
  frame <- read.csv(file.path(folder, paste0(problem$seed, ".csv")))
  frame[c("g", "h")] <- lapply(frame[c("g", "h")], factor)
  family <- c(poisson = "poisson", negbin = "nbinom2")[[problem$family]]
  if (problem$inflation == "hurdle") family <- paste0("truncated_", family)
  zero <- as.formula(paste("~", if (nzchar(problem$zero)) problem$zero else "0"))
  fit <- glmmTMB(as.formula(problem$base), frame, get(family)(), zero, weights = w)
  own <- split(unname(fit$fit$par), names(fit$fit$par))
  theta <- c(own[["theta"]], own[["thetazi"]])
  # Two log standard deviations may be followed by a correlation, on glmmTMB's own scale.
  variances <- ifelse(seq_along(theta) < 3, exp(theta), theta / sqrt(1 + theta^2))
  list(
    llf = -fit$fit$objective,
    params = c(own[["beta"]], own[["betazi"]], own[["betad"]], variances),
    code = fit$fit$convergence,
    positive_hessian = isTRUE(fit$sdr$pdHess),
    finite_errors = all(is.finite(sqrt(diag(fit$sdr$cov.fixed))))
  )
}

attempt <- function(problem) {
  said <- character()
  note <- function(warning) {
    said <<- union(said, conditionMessage(warning))
    invokeRestart("muffleWarning")
  }
  start <- proc.time()
  setTimeLimit(cpu = limit)
  found <- tryCatch(
    withCallingHandlers(fit_problem(problem), warning = note),
    error = function(error) list(error = conditionMessage(error))
  )
  setTimeLimit()
  c(found, list(seed = problem$seed, warnings = I(said), seconds = sum((proc.time() - start)[1:2])))
}

for (problem in jsonlite::read_json(file.path(folder, "problems.json"))) {
  cat(jsonlite::toJSON(attempt(problem), auto_unbox = TRUE, digits = I(17), na = "null"), "\n")
}
