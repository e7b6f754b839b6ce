# Fit the lasso path in FOLDER with glmnet. Usage: Rscript glmnet.R FOLDER
# The design is [X, I] as a sparse matrix; building it is not timed.
suppressMessages({library(Matrix); library(glmnet)})
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
read <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)

y <- read("counts")
offset <- log(read("population"))
lambdas <- read("lambdas")
background <- Matrix(matrix(read("design"), nrow = length(y), byrow = TRUE), sparse = TRUE)
design <- cbind(background, Diagonal(length(y)))
penalised <- c(rep(0, ncol(background)), rep(1, length(y)))

# glmnet averages the likelihood and rescales the penalty factors to a mean of 1.
glmnet.control(fdev = 0, devmax = 1)
# The first fit pays for loading code, so the second is the one reported.
seconds <- numeric(2)
for (run in seq_along(seconds)) {
  seconds[run] <- system.time(fit <- glmnet(
    design, y, family = "poisson", offset = offset, penalty.factor = penalised,
    lambda = lambdas * mean(penalised) / length(y), intercept = FALSE, standardize = FALSE,
    thresh = 1e-10, maxit = 1e7
  ))[["elapsed"]]
}
writeBin(as.vector(as.matrix(fit$beta)), path("coefficients"))
cat(as.character(packageVersion("glmnet")), seconds[2], "\n")
