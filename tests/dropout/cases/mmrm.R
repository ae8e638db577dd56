# Reference values for dropout.mmrm on mmrm.csv, a synthetic trial with gaps: run `Rscript mmrm.R` in this folder.
suppressMessages({library(mmrm); library(jsonlite)})
rows <- transform(read.csv("mmrm.csv"), id = factor(id), week = factor(week), group = factor(arm))

reference <- function(covariance) {
  formula <- as.formula(paste("y ~ base * week + arm * week +", covariance))
  fit <- mmrm(formula, rows, optimizer = "BFGS", optimizer_control = list(reltol = 1e-15, maxit = 5000))
  terms <- names(coef(fit))
  last_week <- df_1d(fit, as.numeric(terms %in% c("arm", "week6:arm")))
  interaction <- df_md(fit, diag(length(terms))[grepl(":arm", terms), ])
  list(
    coefficients = unname(summary(fit)$coefficients[, 1:3]), loglik = as.numeric(logLik(fit)), aic = AIC(fit),
    last_week = last_week[c("est", "se", "df", "p_val")], interaction = interaction$p_val
  )
}
found <- list(mmrm = format(packageVersion("mmrm")), common = reference("us(week | id)"), by = reference("us(week | group / id)"))
write_json(found, "mmrm.json", auto_unbox = TRUE, digits = 10)
