# Reference values for hidden times. Run from this folder: Rscript hidden.R
library(survival)
rows <- list()
keep <- function(case, value) rows[[length(rows) + 1]] <<- data.frame(case, value = c(as.matrix(value)))
d <- read.csv("../../cadlag/datasets/cosmesis.csv")
d$dose <- (1:95 %% 7) / 2
d$count <- 1 + 1:95 %% 3
y <- Surv(ifelse(d$left == 0, NA, d$left), d$right, type = "interval2")
tight <- survreg.control(rel.tolerance = 1e-13)
estimates <- function(case, fit) keep(case, c(coef(fit), sqrt(diag(vcov(fit))), fit$loglik[2]))
for (name in c("weibull", "exponential", "lognormal", "loglogistic")) {
  estimates(name, survreg(y ~ chemotherapy + dose, d, dist = name, control = tight))
}
estimates("weighted", survreg(y ~ chemotherapy + dose, d, weights = count, control = tight))
estimates("strata", survreg(y ~ chemotherapy + dose + strata(chemotherapy), d, control = tight))
write.csv(do.call(rbind, rows), "hidden.csv", row.names = FALSE)
