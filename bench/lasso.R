# Times glmnet on the data that lasso.py wrote to a folder, and writes its coefficients there.
suppressMessages(library(glmnet))
folder <- commandArgs(TRUE)[1]
read <- function(name) readBin(file.path(folder, name), "double", 1e8)
y <- read("y")
x <- matrix(read("x"), nrow = length(y), byrow = TRUE)
lambda <- read("lambda")

path <- function(...) glmnet(x, y, family = "poisson", lambda = lambda, ...)
validated <- function() cv.glmnet(x, y, family = "poisson", lambda = lambda, foldid = read("folds"))
seconds <- function(run) median(replicate(3, system.time(run())[["elapsed"]]))

for (name in c("default", "tight")) {
  fit <- if (name == "tight") path(thresh = 1e-14, maxit = 1e7) else path()
  writeBin(as.vector(as.matrix(coef(fit))), file.path(folder, name))
}
cat(seconds(path), seconds(function() path(thresh = 1e-14, maxit = 1e7)), seconds(validated))
