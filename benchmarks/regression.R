# Prints the seconds that aalen and crr take on the table in a file, each followed by an estimate and its standard error.
suppressMessages({
  library(timereg)
  library(cmprsk)
})
rows <- read.csv(commandArgs(TRUE)[1])
seconds <- Inf
for (run in 1:3) {
  seconds <- min(seconds, system.time(fit <- aalen(Surv(time, event) ~ x0 + x1 + x2 + x3 + x4, rows, robust = 0, n.sim = 0))[["elapsed"]])
}
cat(format(c(seconds, Cpred(fit$cum, 1)[3], sqrt(Cpred(fit$var.cum, 1)[3])), digits = 15), "")
seconds <- system.time(fit <- crr(rows$time, rows$cause, rows[paste0("x", 0:4)]))[["elapsed"]]
cat(format(c(seconds, fit$coef[1], sqrt(fit$var[1, 1])), digits = 15))
