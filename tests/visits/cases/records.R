# Reference values for records.csv, which is synthetic. Run from this folder: Rscript records.R
suppressMessages({library(survival); library(geepack); library(jsonlite)})
given <- read.csv("records.csv")
seen <- given[!is.na(given$time), ]
people <- given[!duplicated(given$id), ]

# Everybody is at risk from time 0, when nothing is known of the outcome.
waits <- rbind(transform(people, time = 0, yes = NA), seen)
waits <- waits[order(waits$id, waits$time), ]
waits$returns <- c(waits$id[-1] == waits$id[-nrow(waits)], FALSE)
waits$stop <- ifelse(waits$returns, c(waits$time[-1], NA), waits$end)
waits$leaves <- !waits$returns & waits$dropped_out == 1
waits$none <- as.numeric(is.na(waits$yes))
waits$last <- ifelse(waits$none == 1, 0, waits$yes)
waits$count <- ave(waits$time, waits$id, FUN = seq_along) - 1

cox <- function(formula, m = rep(1, nrow(people))) {
  waits$m <- m[waits$id]
  environment(formula) <- environment()
  coxph(formula, waits, weights = m, ties = "breslow", cluster = id, model = TRUE, eps = 1e-11)
}
visit_model <- Surv(time, stop, returns) ~ last + severity + none
leaving_model <- Surv(time, stop, leaves) ~ last + none

# The weight of each visit, when subject i counts m[i] times.
visit_weights <- function(m) {
  model <- cox(visit_model, m)
  log_rate <- drop(model.matrix(model) %*% coef(model))[waits$returns]
  exp(mean(log_rate) - log_rate)
}
staying_weights <- function(m) {
  model <- cox(leaving_model, m)
  curve <- survfit(model, data.frame(last = 0, none = 0), se.fit = FALSE, ctype = 1)
  baseline <- stepfun(curve$time, c(0, curve$cumhaz))
  hazard <- exp(drop(model.matrix(model) %*% coef(model))) * (baseline(waits$stop) - baseline(waits$time))
  exp(ave(hazard, waits$id, FUN = cumsum))[waits$returns]
}

once <- rep(1, nrow(people))
step <- 1e-4
nudged <- lapply(seq_along(once), function(i) replace(once, i, 1 + step))
weightings <- list(visits = visit_weights, both = function(m) visit_weights(m) * staying_weights(m))
nudged_weights <- lapply(weightings, function(weights_of) lapply(nudged, weights_of))

# geeglm takes the weights as known. The infinitesimal jackknife refits them as each subject counts a little more.
mean_model <- function(formula, family, quasi, weighting) {
  seen$v <- weightings[[weighting]](once)
  environment(formula) <- environment()
  gee <- suppressWarnings(geeglm(formula, family, seen, weights = v, id = id, corstr = "independence"))
  refit <- function(w) {
    seen$w <- w
    coef(glm(formula, quasi, seen, weights = w, epsilon = 1e-13))
  }
  centre <- refit(seen$v)
  influence <- mapply(function(m, v) (refit(m[seen$id] * v) - centre) / step, nudged, nudged_weights[[weighting]])
  list(v = seen$v, estimate = unname(coef(gee)), se_known = unname(sqrt(diag(vcov(gee)))),
       se = unname(sqrt(rowSums(influence^2))))
}
table_of <- function(model) list(estimate = unname(coef(model)), se = unname(sqrt(diag(vcov(model)))))

counts <- n_events ~ arm + time + offset(log(exposure))
write_json(
  list(
    versions = sapply(c("base", "survival", "geepack"), function(name) as.character(packageVersion(name))),
    intensity = table_of(cox(visit_model)),
    leaving = table_of(cox(leaving_model)),
    by_count = table_of(cox(Surv(time, stop, returns) ~ last + severity + strata(count))),
    logit = mean_model(yes ~ arm + time, binomial, quasibinomial, "visits"),
    log = mean_model(counts, poisson, quasipoisson, "visits"),
    both = mean_model(yes ~ arm + time, binomial, quasibinomial, "both")
  ),
  "records.json", auto_unbox = TRUE, digits = 10
)
