# Writes lasso.json: glmnet's Poisson lasso and elastic net, and its cross-validation, on pscl's
# bioChemists data (Long, 1990). Run it in this directory with Rscript.
suppressMessages({
  library(glmnet)
  library(pscl)
})
glmnet.control(epsnr = 1e-12, mxitnr = 100)

d <- bioChemists
position <- seq_len(nrow(d)) - 1
# The reference level that zijax takes: the first in sorted order.
d$mar <- factor(d$mar, levels = c("Married", "Single"))
x <- model.matrix(~ fem + mar + kid5 + phd + ment + kid5:ment + phd:ment, d)[, -1]
lambda <- 0.5 / 2^(0:9)

settings <- list(
  lasso = list(),
  elastic_net = list(alpha = 0.3),
  unscaled = list(alpha = 0.5, standardize = FALSE),
  weighted = list(weights = 1 + position %% 4 / 2, offset = log(1 + position %% 3)),
  # These add up to the number of columns, so glmnet does not rescale them.
  factors = list(penalty.factor = c(0, 2, 1, 1, 0.5, 1.5, 1))
)

run <- function(setting) {
  shared <- c(list(x = x, y = d$art, family = "poisson", thresh = 1e-20, maxit = 1e8), setting)
  cv <- do.call(cv.glmnet, c(shared, list(lambda = lambda, foldid = 1 + position %% 3)))
  list(
    first = do.call(glmnet, shared)$lambda[1],
    coefficients = t(as.matrix(coef(cv$glmnet.fit))),
    deviance = cv$cvm,
    deviance_se = cv$cvsd,
    best = cv$lambda.min,
    one_se = cv$lambda.1se
  )
}

found <- list(glmnet = as.character(packageVersion("glmnet")), lambda = lambda)
found <- c(found, lapply(settings, run))
writeLines(jsonlite::toJSON(found, digits = 12, auto_unbox = TRUE), "lasso.json")
