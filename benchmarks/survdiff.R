# Prints the best of three times that survdiff takes on the table in a file, and then its statistic.
library(survival)
rows <- read.csv(commandArgs(TRUE)[1])
seconds <- Inf
for (run in 1:3) seconds <- min(seconds, system.time(test <- survdiff(Surv(time, event) ~ group, rows))[["elapsed"]])
cat(format(c(seconds, test$chisq), digits = 15))
