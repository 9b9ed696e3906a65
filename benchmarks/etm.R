# Prints the best of three times that etm takes on the paths in a file, and then P(0, end) and its variances, row by row.
library(etm)
paths <- read.csv(commandArgs(TRUE)[1])
names(paths) <- c("id", "entry", "exit", "from", "to")
states <- paste0("s", 0:4)
allowed <- !diag(5)
allowed[5, ] <- FALSE
seconds <- Inf
for (run in 1:3) seconds <- min(seconds, system.time(fit <- etm(paths, states, allowed, "censored", 0))[["elapsed"]])
last <- dim(fit$est)[3]
variances <- matrix(diag(fit$cov[, , last]), 5)
cat(format(c(seconds, t(fit$est[, , last]), t(variances)), digits = 15))
