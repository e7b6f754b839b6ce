# Monte Carlo replicates of the paper's statistic with glmnet: draw counts, fit, project.
# Usage: Rscript glmnet_replicates.R FOLDER PERIODS REPLICATES THRESH
# Prints the seconds a replicate; building the design [X, I] is not timed.
suppressMessages({library(Matrix); library(glmnet)})
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
read <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)
periods <- as.integer(arguments[2])
replicates <- as.integer(arguments[3])

population <- read("population")
means <- read("means")
lambdas <- read("lambdas")
background <- Matrix(matrix(read("design"), nrow = length(means), byrow = TRUE), sparse = TRUE)
design <- cbind(background, Diagonal(length(means)))
penalised <- c(rep(0, ncol(background)), rep(1, length(means)))
glmnet.control(fdev = 0, devmax = 1)

statistic <- function(y) {
  # glmnet averages the likelihood and rescales the penalty factors to a mean of 1.
  beta <- as.matrix(glmnet(
    design, y, family = "poisson", offset = log(population), penalty.factor = penalised,
    lambda = lambdas * mean(penalised) / length(y), intercept = FALSE, standardize = FALSE,
    thresh = as.numeric(arguments[4]), maxit = 1e7
  )$beta)
  sapply(seq_along(lambdas), function(k) {
    residual <- y - population * exp(as.vector(background %*% beta[penalised == 0, k]))
    h <- matrix(pmax(beta[penalised == 1, k], 0), nrow = periods)
    rowSums(h * residual) / sqrt(pmax(rowSums(h^2), 1e-300))
  })
}

writeBin(as.vector(statistic(read("counts"))), path("statistic"))
set.seed(0)
seconds <- system.time(for (i in seq_len(replicates)) statistic(rpois(length(means), means)))
cat(seconds[["elapsed"]] / replicates, "\n")
