# Writes negative_binomial.csv (simulated) and negative_binomial.json, for test_negative_binomial.py. Run it in this folder.
suppressMessages({library(glmmTMB); library(jsonlite)})
set.seed(1)
d <- data.frame(id = rep(1:100, each = 5), t = rep(0:4, 100), arm = rep(0:1, each = 250))
b0 <- rnorm(100)[d$id]; b1 <- rnorm(100)[d$id]
d$weeks <- sample(1:4, 500, TRUE)
d$y <- rnbinom(500, size = 3, mu = d$weeks * exp(1 + 0.1 * d$t + 0.4 * d$arm + 0.7 * b0 + 0.25 * b1 * d$t))
d <- d[d$t == 0 | d$t < sample(1:15, 100, TRUE)[d$id], ]
write.csv(d, "negative_binomial.csv", row.names = FALSE)

fit <- function(formula) {
  m <- glmmTMB(formula, d, nbinom2)
  sd <- attr(VarCorr(m)$cond$id, "stddev")
  list(estimate = fixef(m)$cond, se = sqrt(diag(vcov(m)$cond)), sd = sd, size = sigma(m), loglik = c(logLik(m)))
}
write_json(list(
  versions = c(R.version.string, paste("glmmTMB", packageVersion("glmmTMB"))),
  "1" = fit(y ~ t + arm + offset(log(weeks)) + (1 | id)),
  "1 + t" = fit(y ~ t + arm + offset(log(weeks)) + (1 + t | id))
), "negative_binomial.json", digits = 8, auto_unbox = TRUE)
