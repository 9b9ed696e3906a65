# Writes the simulated data in this folder, and the values that R's packages survival, etm and timereg give on them.
# Run it here: Rscript make.R
library(survival)
set.seed(20)
n <- 80
entry <- rbinom(n, 1, 0.4) * sample(1:6, n, TRUE)
d <- data.frame(
  entry, time = entry + sample(1:14, n, TRUE), cause = sample(0:2, n, TRUE),
  weight = sample(1:3, n, TRUE), G = rbinom(n, 1, 0.5), Z = round(rnorm(n), 2)
)
d$event <- as.integer(d$cause > 0)
write.csv(d, "simulated.csv", row.names = FALSE)

times <- c(2, 5, 8.5, 12)
rows <- list()
record <- function(case, quantity, value) rows[[length(rows) + 1]] <<- data.frame(case, quantity, time = times, value)
curve <- function(case, fit) {
  s <- summary(fit, times = times)
  record(case, "survival", s$surv)
  record(case, "survival_se", s$std.err)
  record(case, "hazard", s$cumhaz)
  record(case, "hazard_se", s$std.chaz)
}
curve("plain", survfit(Surv(time, event) ~ 1, d))
curve("late entry", survfit(Surv(entry, time, event) ~ 1, d))
curve("weights", survfit(Surv(entry, time, event) ~ 1, d[rep(1:n, d$weight), ]))
for (type in c("plain", "log", "log-log")) {
  s <- summary(survfit(Surv(time, event) ~ 1, d, conf.type = type, conf.int = 0.9), times = times)
  record(type, "lower", s$lower)
  record(type, "upper", s$upper)
}
means <- sapply(times, function(u) summary(survfit(Surv(time, event) ~ 1, d), rmean = u)$table[c("rmean", "se(rmean)")])
record("restricted mean", "value", means[1, ])
record("restricted mean", "se", means[2, ])
s <- summary(survfit(Surv(time, factor(cause)) ~ 1, d), times = times)
record("incidence", "value", s$pstate[, 2])
record("incidence", "se", s$std.err[, 2])
cox <- lapply(times, function(u) {
  coxph(Surv(entry, time, event * (time <= u)) ~ Z, d, ties = "breslow", init = 0.3, control = coxph.control(iter.max = 0))
})
record("cox score", "value", sapply(cox, function(fit) sum(residuals(fit, "score"))))
record("cox score", "se", sapply(cox, function(fit) 1 / sqrt(fit$var[1])))
write.csv(do.call(rbind, rows), "survival.csv", row.names = FALSE)

# Paths on three states with recovery, in whole days, with late entry and two starting states.
library(etm)
paths <- do.call(rbind, lapply(1:120, function(id) {
  state <- sample(c("well", "ill"), 1, prob = c(2, 1))
  now <- if (id > 100) sample(1:4, 1) else 0
  end <- now + sample(3:15, 1)
  out <- NULL
  while (state != "dead" && now < end) {
    stop <- now + sample(1:6, 1)
    target <- if (stop > end) "censored" else sample(setdiff(c("well", "ill", "dead"), state), 1, prob = c(3, 1))
    out <- rbind(out, data.frame(id, start = now, stop = min(stop, end), source = state, target))
    state <- target
    now <- stop
  }
  out
}))
write.csv(paths, "paths.csv", row.names = FALSE)
states <- c("well", "ill", "dead")
allowed <- matrix(c(FALSE, TRUE, FALSE, TRUE, FALSE, FALSE, TRUE, TRUE, FALSE), 3)
fit <- etm(setNames(paths, c("id", "entry", "exit", "from", "to")), states, allowed, "censored", s = 2, t = 9)
last <- dim(fit$est)[3]
pairs <- paste(rep(states, each = 3), states)
write.csv(cbind(estimate = c(t(fit$est[, , last])), fit$cov[pairs, pairs, last]), "etm.csv")
early <- paths[paths$id <= 100, ]
fit <- survfit(Surv(start, stop, factor(target, c("censored", states))) ~ 1, early, id = id, istate = factor(source, states))
s <- summary(fit, times = c(1, 7), rmean = 7)
write.csv(
  data.frame(state = fit$states, at_1 = s$pstate[1, ], at_7 = s$pstate[2, ], time_7 = s$table[, "rmean"]),
  "occupation.csv",
  row.names = FALSE
)

# Regression on the tied data above, and on data without ties.
library(timereg)
set.seed(21)
u <- data.frame(G = rbinom(150, 1, 0.5), Z = round(runif(150), 2), X = round(rnorm(150), 2))
ends <- cbind(rexp(150, (0.5 + 0.6 * u$G + 0.4 * u$Z) * exp(0.4 * u$X)), runif(150, 0.5, 3))
u$time <- round(apply(ends, 1, min), 6)
u$event <- as.integer(ends[, 1] < ends[, 2])
write.csv(u, "untied.csv", row.names = FALSE)
rows <- list()
keep <- function(case, quantity, value) rows[[length(rows) + 1]] <<- data.frame(case, quantity, value = c(value))
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
cox <- function(case, fit) {
  keep(case, "params", coef(fit))
  keep(case, "std_errors", sqrt(diag(vcov(fit))))
  keep(case, "log_likelihood", fit$loglik[2])
  fit
}
d$family <- rep(1:20, 4)
for (ties in c("efron", "breslow")) {
  fit <- cox(ties, coxph(Surv(entry, time, event) ~ G + Z, d, ties = ties, control = tight))
  keep(ties, "tests", c(2 * diff(fit$loglik), fit$wald.test, fit$score))
  robust <- cox(paste(ties, "robust"), coxph(Surv(entry, time, event) ~ G + Z, d, ties = ties, cluster = family, control = tight))
  keep(paste(ties, "robust"), "tests", c(robust$wald.test, robust$rscore))
}
keep("breslow", "residuals", residuals(fit))
baseline <- summary(survfit(fit, data.frame(G = 0, Z = 0)), times = times)
keep("breslow", "baseline", c(baseline$cumhaz, baseline$std.err / baseline$surv))
fit <- cox("weights", coxph(Surv(entry, time, event) ~ G + Z, d[rep(1:n, d$weight), ], control = tight))
fit <- cox("strata", coxph(Surv(entry, time, event) ~ Z + strata(G), d, control = tight))
fit <- aalen(Surv(time, event) ~ G + Z, u, robust = 0, n.sim = 0)
keep("aalen", "cumulative", Cpred(fit$cum, c(0.3, 1))[, -1])
keep("aalen", "std_errors", sqrt(Cpred(fit$var.cum, c(0.3, 1))[, -1]))
keep("aalen robust", "std_errors", sqrt(Cpred(aalen(Surv(time, event) ~ G + Z, u)$robvar.cum, c(0.3, 1))[, -1]))
fit <- aalen(Surv(time, event) ~ const(G) + const(Z), u, max.time = max(u$time), n.sim = 0)
keep("constant", "params", fit$gamma)
keep("constant", "std_errors", sqrt(diag(fit$var.gamma)))
fit <- cox.aalen(Surv(time, event) ~ G + prop(X), u, Nit = 100, robust = 0, n.sim = 0)
keep("cox-aalen", "params", fit$gamma)
keep("cox-aalen", "cumulative", Cpred(fit$cum, c(0.3, 1))[, -1])
fit <- survreg(Surv(time, event) ~ X, u, dist = "loglogistic", control = survreg.control(rel.tolerance = 1e-12))
keep("log-logistic", "params", c(coef(fit), fit$scale))
keep("log-logistic", "std_errors", sqrt(diag(vcov(fit))) * c(1, 1, fit$scale))
keep("log-logistic", "log_likelihood", fit$loglik[2])
write.csv(do.call(rbind, rows), "regression.csv", row.names = FALSE)
