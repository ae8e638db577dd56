# R's values for test_real.py and the practice page. It needs JM, and writes pbcseq.json beside itself:
#   cd tests/joint/cases && Rscript pbcseq.R
suppressMessages(library(JM))

visits <- transform(
  survival::pbcseq,
  year = day / 365.25, followed = futime / 365.25, log_bili = log(bili), log2_bili = log2(bili),
  female = as.numeric(sex == "f"), drug = trt, decades = (age - 50) / 10
)
patients <- visits[!duplicated(visits$id), ]

# Death or transplant, with the terms of JMbayes2's first example and a Weibull baseline.
path <- lme(log_bili ~ year * female, random = ~ year | id, data = visits)
cox <- coxph(Surv(followed, status > 0) ~ female, data = patients, x = TRUE)
either <- jointModel(path, cox, timeVar = "year", method = "weibull-PH-aGH", GHk = 9)
tables <- summary(either)
either_rows <- rbind(tables$`CoefTable-Event`[c("Assoct", "female"), ], tables$`CoefTable-Long`)

# Competing events, which JM fits only with spline baselines, from a row for each patient and cause.
by_cause <- crLong(transform(patients, end = factor(status)), statusVar = "end", censLevel = "0", nameStrata = "cause")
by_cause <- transform(by_cause, transplant = as.numeric(cause == "1"), death = as.numeric(cause == "2"))
path <- lme(log2_bili ~ year * drug, random = ~ year | id, data = visits)
cox <- coxph(
  Surv(followed, status2) ~ I(transplant * drug) + I(transplant * decades) + I(death * drug) + I(death * decades) +
    strata(cause),
  data = by_cause, x = TRUE
)
competing <- jointModel(
  path, cox, timeVar = "year", method = "spline-PH-aGH", CompRisk = TRUE, GHk = 9,
  interFact = list(value = ~ 0 + transplant + death, data = by_cause)
)
tables <- summary(competing)
competing_rows <- rbind(tables$`CoefTable-Event`[c(5, 1, 2, 6, 3, 4), ], tables$`CoefTable-Long`)
stopifnot(either$convergence == 0, competing$convergence == 0)

# The mixed model of the complete cohort, from which the page hides rows.
early <- subset(visits, followed > 5 & year <= 5)
complete <- early[ave(early$year, early$id, FUN = max) > 3.5, ]
whole <- lme(log2_bili ~ year, random = ~ year | id, data = complete, method = "ML")

numbers <- function(values) paste0("[", paste(signif(values, 6), collapse = ", "), "]")
columns <- function(rows) sprintf('"estimate": %s, "se": %s', numbers(rows[, "Value"]), numbers(rows[, "Std.Err"]))
versions <- sprintf("R %s, JM %s, nlme %s", getRversion(), packageVersion("JM"), packageVersion("nlme"))
writeLines(c(
  "{",
  sprintf('  "versions": "%s",', versions),
  sprintf('  "either": {%s, "loglik": %.4f},', columns(either_rows), logLik(either)),
  sprintf('  "competing": {%s},', columns(competing_rows)),
  sprintf('  "complete_slope": %.6f', fixef(whole)[["year"]]),
  "}"
), "pbcseq.json")
