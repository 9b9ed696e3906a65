# Writes the tests, robust errors and critical values that R's packages survival, cmprsk and km.ci give on the data here.
# Run it here, after make.R: Rscript comparisons.R
library(survival)
d <- read.csv("simulated.csv")
d$K <- cut(d$Z, c(-9, -0.5, 0.4, 9), labels = FALSE)
d$pair <- (seq_len(nrow(d)) - 1) %/% 2
visits <- read.csv("../../cadlag/datasets/infections.csv")
times <- c(2, 5, 8.5, 12)
rows <- list()
record <- function(case, value) rows[[length(rows) + 1]] <<- data.frame(case, value = signif(c(value), 13))

record("three groups", survdiff(Surv(time, event) ~ K, d)$chisq)
record("observed less expected", with(survdiff(Surv(time, event) ~ K, d), obs - exp))
record("strata", survdiff(Surv(time, event) ~ K + strata(G), d)$chisq)
record("many strata", survdiff(Surv(time, event) ~ G + strata(pair), d)$chisq)
record("rho", survdiff(Surv(time, event) ~ K + strata(G), d, rho = 0.5)$chisq)
record("weights", survdiff(Surv(time, event) ~ K, d[rep(seq_len(nrow(d)), d$weight), ])$chisq)
record("one cause", survdiff(Surv(time, cause == 1) ~ G, d)$chisq)
# The score test of the exact partial likelihood has the hypergeometric variance.
score <- function(formula, ...) coxph(formula, d, ties = "exact", iter.max = 0, ...)$score
record("late entry", score(Surv(entry, time, event) ~ factor(K)))
record("trend", score(Surv(time, event) ~ K))
record("clusters", coxph(Surv(time, event) ~ factor(K), d, cluster = pair, ties = "breslow")$rscore)
record("one sample", survdiff(Surv(time, event) ~ offset(exp(-0.01 * time^2 * exp(Z / 2))), d)$chisq)
record("smr", poisson.test(sum(d$event), sum(0.01 * d$time^2 * exp(d$Z / 2)))$conf.int)
record("mean functions", coxph(Surv(entry, time, event) ~ treated, visits, cluster = id, ties = "breslow")$rscore)
record("gray", cmprsk::cuminc(d$time, d$cause, d$K)$Tests[, "stat"])
record("gray with strata", cmprsk::cuminc(d$time, d$cause, d$K, d$G, rho = 1)$Tests[, "stat"])

s <- summary(survfit(Surv(time, event) ~ 1, d, conf.type = "arcsin"), times = times)
record("arcsine", c(s$lower, s$upper))
means <- summary(survfit(Surv(entry, time, event) ~ G, d), rmean = 12)$table
record("restricted means", means[, c("rmean", "se(rmean)")])
record("clustered survival", summary(survfit(Surv(time, event) ~ 1, d, cluster = pair), times = times)$std.err)
s <- summary(survfit(Surv(entry, time, event) ~ 1, visits, id = id, robust = TRUE), times = c(100, 300))
record("mean function", c(s$cumhaz, s$std.chaz))
s <- summary(survfit(Surv(time, factor(cause)) ~ 1, d), times = times)
record("robust incidence", s$std.err[, 2])
write.csv(do.call(rbind, rows), "comparisons.csv", row.names = FALSE)

tables <- expand.grid(kind = c("hall", "nair"), level = c(90, 95), start = c(2, 10, 30), end = c(60, 80, 98))
tables$value <- with(tables, mapply(function(kind, level, start, end) {
  get(paste0("critical.value.", kind, ".", level), asNamespace("km.ci"))[end / 2 - 4, sprintf("al%02d", start)]
}, as.character(kind), level, start, end))
write.csv(tables, "critical_values.csv", row.names = FALSE)
