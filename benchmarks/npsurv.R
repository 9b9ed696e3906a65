# Prints the seconds that npsurv takes on the intervals in a file, and the log-likelihood that it reaches.
if (requireNamespace("npsurv", quietly = TRUE)) {
  rows <- as.matrix(read.csv(commandArgs(TRUE)[1]))
  seconds <- system.time(fit <- npsurv::npsurv(rows))[["elapsed"]]
  cat(format(c(seconds, fit$ll), digits = 15))
} else {
  message("The R package npsurv is not installed, so it is left out.")
}
