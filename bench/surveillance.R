# Usage: Rscript surveillance.R METHOD COUNTS.csv BASELINE SCORES.csv
# Counts and scores are week x series. Prints the seconds that the method took.
suppressMessages(library(surveillance))
args <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(read.csv(args[2], header = FALSE))
weeks <- (as.integer(args[3]) + 1):nrow(counts)

methods <- list(
  farringtonFlexible = function(series) {
    fit <- farringtonFlexible(series, list(
      range = weeks, b = 4, w = 3, noPeriods = 10, pastWeeksNotIncluded = 26,
      weightsThreshold = 2.58, pThresholdTrend = 1, thresholdMethod = "nbPlugin", alpha = 0.01))
    -log(as.vector(fit@control$pvalue))
  },
  earsC = function(series) {
    # The bound is mean + z * sd, so two values of z give back the mean and the sd.
    bound <- function(z) as.vector(upperbound(
      earsC(series, list(range = weeks, method = "C2", alpha = pnorm(-z)))))
    (as.vector(observed(series))[weeks] - bound(0)) / (bound(1) - bound(0))
  },
  glrnb = function(series) {
    as.vector(upperbound(glrnb(series, list(
      range = weeks, c.ARL = 5, mu0 = list(S = 1, trend = TRUE), alpha = NULL, ret = "value"))))
  })

score <- function(y) tryCatch(
  suppressWarnings(methods[[args[1]]](sts(observed = y, start = c(2014, 1), frequency = 52))),
  error = function(e) {
    message("series left unscored: ", conditionMessage(e))
    rep(NA, length(weeks))
  })
seconds <- system.time(scores <- apply(counts, 2, score))[["elapsed"]]
write.table(scores, args[4], sep = ",", row.names = FALSE, col.names = FALSE, na = "nan")
cat(seconds, "\n")
