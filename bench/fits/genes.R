# Fit every gene in a file of counts: a hurdle with pscl, or a plain negative binomial with
# glmGamPoi. Prints the seconds for all the fits, and then each gene's log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
suppressMessages(library(package, character.only = TRUE))
input <- file(arguments[2], "rb")
read_matrix <- function() {
  shape <- readBin(input, "double", 2)
  matrix(readBin(input, "double", prod(shape)), shape[1], byrow = TRUE)
}
counts <- read_matrix()
design <- read_matrix()
size <- read_matrix()[, 1]
terms <- design[, -1]

start <- Sys.time()
if (package == "pscl") {
  # A fit holds its covariance. One that fails has no log-likelihood.
  llf <- apply(counts, 1, function(y) {
    tryCatch(suppressWarnings(hurdle(y ~ terms + offset(log(size)) | terms, dist = "negbin"))$loglik,
             error = function(error) NaN)
  })
  seconds <- Sys.time() - start
} else {
  # Maximum likelihood, as in zijax. It is spared the standard errors, which are a separate call.
  fit <- glm_gp(counts, design, size_factors = size, on_disk = FALSE,
                overdispersion_shrinkage = FALSE, do_cox_reid_adjustment = FALSE)
  seconds <- Sys.time() - start
  llf <- rowSums(matrix(dnbinom(counts, size = 1 / fit$overdispersions, mu = fit$Mu, log = TRUE),
                        nrow(counts)))
}
cat(sprintf("%.8f\n", c(as.numeric(seconds, units = "secs"), llf)), sep = "")
