# Reference values for the regression models. Run from this folder: Rscript models.R
library(survival)
library(cmprsk)
library(timereg)
rows <- list()
keep <- function(case, value) rows[[length(rows) + 1]] <<- data.frame(case, value = c(as.matrix(value)))
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100, outer.max = 100)
estimates <- function(case, fit) {
  keep(case, c(coef(fit), sqrt(diag(vcov(fit)))))
  invisible(fit)
}
d <- read.csv("simulated.csv")
d$site <- c("north", "south", "west")[(1:80) %% 3 + 1]
d$family <- rep(1:20, 4)
u <- read.csv("untied.csv")
u$cause <- u$event * (1 + (1:150 %% 3 == 0))
times <- c(2, 5, 8.5, 12)
new <- data.frame(G = 1, Z = 0.5, site = "south")
curve <- function(case, s) keep(case, c(s$surv, s$std.err))

# Cox: formulas, ties, changing effects, predictions, residuals and the test of proportional hazards.
fit <- estimates("factors", coxph(Surv(entry, time, event) ~ site + G * Z, d, control = tight))
curve("survival", summary(survfit(fit, new), times = times))
keep("deviance", residuals(fit, "deviance"))
keep("score", residuals(fit, "score"))
keep("schoenfeld", rowsum(residuals(fit, "schoenfeld"), sort(d$time[d$event == 1])))
for (g in c("km", "rank", "identity", "log")) keep(g, cox.zph(fit, g)$table[, "chisq"])
fit <- estimates("strata", coxph(Surv(entry, time, event) ~ G + Z + strata(site), d, cluster = family, control = tight))
curve("stratum", summary(survfit(coxph(Surv(entry, time, event) ~ G + Z + strata(site), d, control = tight), new), times = times[1:3]))
fit <- estimates("exact", coxph(Surv(time, event) ~ G + Z, d, ties = "exact", control = tight))
keep("exact likelihood", fit$loglik[2])
keep("spline", coxph(Surv(time, event) ~ splines::bs(X, df = 5), u, control = tight)$loglik[2])
estimates("log time", coxph(Surv(time, event) ~ G + Z + tt(Z), d, tt = function(x, t, ...) x * log(t), control = tight))
split <- survSplit(Surv(entry, time, event) ~ ., d, cut = 6, episode = "part")
estimates("steps", coxph(Surv(entry, time, event) ~ I(G * (part == 1)) + I(G * (part == 2)) + Z, split, control = tight))
changing <- data.frame(entry = c(0, 4), time = c(4, 20), event = 0, G = 0:1, Z = c(1, -1), id = 1)
keep("changing", summary(survfit(coxph(Surv(entry, time, event) ~ G + Z, d, control = tight), changing, id = id), times = times)$surv)

# Recurrent events and frailty.
r <- read.csv("../../cadlag/datasets/infections.csv")
r$k <- ave(r$event, r$id, FUN = function(x) 1 + cumsum(x) - x)
estimates("andersen-gill", coxph(Surv(entry, time, event) ~ treated + age, r, cluster = id, control = tight))
estimates("total", coxph(Surv(entry, time, event) ~ treated + age + strata(k), r, cluster = id, control = tight))
estimates("gap", coxph(Surv(time - entry, event) ~ treated + age + strata(pmin(k, 3)), r, cluster = id, control = tight))
estimates("by event", coxph(Surv(entry, time, event) ~ age + I(treated * (k == 1)) + I(treated * (k > 1)) + strata(k > 1), r, cluster = id, control = tight))
w <- do.call(rbind, lapply(1:2, function(j) do.call(rbind, lapply(split(r, r$id), function(x) transform(x[min(j, nrow(x)), ], event = event * (nrow(x) >= j))))))
w$k <- rep(1:2, each = nrow(w) / 2)
estimates("marginal", coxph(Surv(time, event) ~ I(treated * (k == 1)) + I(treated * (k == 2)) + strata(k), w, cluster = id, control = tight))
for (ties in c("efron", "breslow")) {
  at <- function(theta) coxph(Surv(entry, time, event) ~ treated + age + frailty(id, theta = theta), r, ties = ties, control = tight)
  best <- optimize(function(theta) at(theta)$history[[1]]$c.loglik, c(0.1, 3), maximum = TRUE, tol = 1e-8)
  keep(paste("frailty", ties), c(coef(at(best$maximum)), best$maximum, best$objective))
}
keep("frailties", exp(at(best$maximum)$frail[1:5]))

# Causes and transitions. R's curves for states are products, with stype = 1.
fit <- estimates("causes", coxph(Surv(time, factor(cause)) ~ G + X, u, id = 1:150, robust = FALSE, control = tight))
keep("incidences", summary(survfit(fit, data.frame(G = 1, X = 0.3), stype = 1), times = c(0.3, 1))$pstate)
p <- read.csv("paths.csv")
p$Z <- (p$id %% 7) / 7
p$since <- ave(ifelse(c(TRUE, diff(p$id) != 0), 0, p$start), p$id, cumsum(c(TRUE, diff(p$id) != 0 | p$source[-1] != p$source[-nrow(p)])), FUN = min)
ill <- p[p$source == "ill", ]
estimates("transition", coxph(Surv(start, stop, target == "well") ~ Z, ill, control = tight))
estimates("sojourn", coxph(Surv(start - since, stop - since, target == "well") ~ Z, ill, cluster = id, control = tight))
gray <- function(case, fit) keep(case, c(fit$coef, sqrt(diag(fit$var))))
fit <- crr(d$time, d$cause, d[c("G", "Z")], gtol = 1e-12)
gray("fine-gray", fit)
incidence <- predict(fit, c(1, 0.5))
keep("subdistribution", incidence[findInterval(times, incidence[, 1]), 2])
gray("censoring groups", crr(u$time, u$cause, u[c("G", "X")], cengroup = u$G, gtol = 1e-12))
gray("fine-gray in time", crr(u$time, u$cause, u["X"], u["X"], function(t) t, gtol = 1e-12))
u$entry <- u$time * (1:150 %% 4) / 5
keep("geskus", coef(coxph(Surv(fgstart, fgstop, fgstatus) ~ G + X, finegray(Surv(entry, time, factor(cause)) ~ ., u, id = 1:150), weights = fgwt, control = tight)))
whole <- transform(u, time = ceiling(time * 5), entry = floor(entry * 5))
keep("geskus with ties", coef(coxph(Surv(fgstart, fgstop, fgstatus) ~ G + X, finegray(Surv(entry, time, factor(cause)) ~ ., whole, id = 1:150), weights = fgwt, ties = "breslow", control = tight)))

# Additive and parametric models.
early <- transform(u, event = event * (time < 1.2))
fit <- aareg(Surv(time, event) ~ G + Z, early, nmin = 1)
keep("no effect", c((fit$test.statistic^2 / diag(fit$test.var))[-1], summary(fit)$chisq))
for (law in c("weibull", "exponential", "lognormal", "loglogistic")) {
  fit <- survreg(Surv(time, event) ~ G + Z, d, weights = weight, dist = law, control = survreg.control(rel.tolerance = 1e-12))
  keep(law, c(coef(fit), sqrt(diag(vcov(fit)))[1:3], fit$scale, fit$loglik[2]))
  keep(paste(law, "median"), unlist(predict(fit, new, type = "quantile", p = 0.5, se.fit = TRUE)))
}
fit <- survreg(Surv(time, event) ~ Z + strata(G), d, cluster = family, control = survreg.control(rel.tolerance = 1e-12))
keep("scales", c(coef(fit), sqrt(diag(vcov(fit)))[1:2], fit$scale))
fit <- glm(event ~ 0 + G + Z + factor(part) + offset(log(time - entry)), poisson, split, control = list(epsilon = 1e-12))
estimates("piecewise", fit)
write.csv(do.call(rbind, rows), "models.csv", row.names = FALSE)
