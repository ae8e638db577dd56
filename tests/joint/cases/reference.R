# Writes reference.json from a.csv: Rscript reference.R
suppressMessages({library(survival); library(nlme); library(jsonlite)})
rows <- read.csv("a.csv")
last <- !duplicated(rows$id, fromLast = TRUE)
rows$until <- ifelse(last, rows$duration, c(rows$time[-1], NA))
rows$died <- last & rows$event == 1
moving <- rows[rows$until > rows$time, ]

cox <- coxph(Surv(time, until, died) ~ marker, moving, ties = "breslow")
zph <- cox.zph(cox, transform = "identity")
laws <- c(exponential = "exponential", weibull = "weibull", loglogistic = "loglogistic")
last_value <- lapply(laws, function(law) {
  fit <- survreg(Surv(duration, event) ~ marker + z1, rows[last, ], dist = law, init = c(4, 0, 0))
  list(coef = unname(coef(fit)), scale = fit$scale, loglik = fit$loglik[2])
})
pieces <- survSplit(Surv(time, until, died) ~ ., moving, cut = c(25, 40), episode = "step")
steps <- glm(died ~ 0 + marker + z1 + factor(step), poisson, pieces, offset = log(until - time))
final <- transform(rows[last, ], site = letters[1 + id %% 3])
small <- survreg(Surv(duration, event) ~ marker, final, init = c(4, 0))
large <- survreg(Surv(duration, event) ~ marker + z1 + site, final, init = c(4, 0, 0, 0, 0))
rates <- glm(died ~ marker + z1 + site + factor(step), poisson, transform(pieces, site = letters[1 + id %% 3]),
               offset = log(until - time), control = list(epsilon = 1e-12))
wald <- car::Anova(rates, test.statistic = "Wald")
arms <- summary(pairs(emmeans::emmeans(rates, ~ site, offset = 0), adjust = "none"), infer = TRUE, type = "response")
# With its usual 25 steps of EM, lme stops 0.02 short of the maximum.
mixed <- lme(marker ~ time * z1, rows, ~ time | id, method = "ML", control = lmeControl(opt = "optim", niterEM = 2000))

write_json(list(
  versions = c(R.version.string, paste("survival", packageVersion("survival")), paste("nlme", packageVersion("nlme")),
               paste("car", packageVersion("car")), paste("emmeans", packageVersion("emmeans"))),
  zph = list(beta = unname(coef(cox)), p_value = zph$table[1, "p"], scaled = as.vector(zph$y)),
  last_value = last_value,
  tests = list(likelihood_ratio = anova(small, large)[2, "Pr(>Chi)"], wald = wald[1:3, "Pr(>Chisq)"],
               a_to_b = unlist(arms[1, c("ratio", "asymp.LCL", "asymp.UCL", "p.value")], use.names = FALSE)),
  steps = list(coef = unname(coef(steps)), se = unname(sqrt(diag(vcov(steps))))),
  mixed = list(coef = unname(fixef(mixed)), sigma = as.vector(getVarCov(mixed)), error = mixed$sigma^2,
               loglik = as.numeric(logLik(mixed)))
), "reference.json", auto_unbox = TRUE, digits = I(12), pretty = TRUE)
