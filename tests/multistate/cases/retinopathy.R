# The values from R in test_real.py and book/multistate-practice.md. Made with R 4.2.2 and survival 3.5-3.
library(survival)

blind <- function(formula, eyes) {
  1 - summary(survfit(formula, eyes), times = c(12, 24))$surv
}

left_early <- with(retinopathy, id[status == 0 & futime < 36])
cohorts <- list(all = retinopathy, followed = subset(retinopathy, !id %in% left_early))
for (name in names(cohorts)) {
  eyes <- cohorts[[name]]
  cat(name, "patients:", nrow(eyes) / 2, "\n")
  cat("  blind at 12 and 24 months, all eyes:", blind(Surv(futime, status) ~ 1, eyes), "\n")
  cat("  the same, untreated and then laser:", blind(Surv(futime, status) ~ trt, eyes), "\n")
}

cox <- coxph(Surv(futime, status) ~ trt + risk, retinopathy, cluster = id)
print(summary(cox)$conf.int)

# The example in help(retinopathy).
example <- coxph(Surv(futime, status) ~ type + trt, retinopathy, cluster = id)
print(summary(example)$conf.int)
