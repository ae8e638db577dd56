# The weighted analysis of Phenobarb in the vignette of IrregLong, redone with survival alone under each rule for ties.
# Efron's rule gives the vignette's published values, and Breslow's gives those of visits.fit. Run as: Rscript phenobarb.R
library(survival)

end <- 16 * 24
samples <- subset(as.data.frame(nlme::Phenobarb), !is.na(conc) & time < end, c(Subject, time, conc))
closing <- data.frame(Subject = unique(samples$Subject), time = end, conc = NA)
waits <- rbind(samples, closing)
waits <- waits[order(waits$Subject, waits$time), ]
previous <- function(x) ave(x, waits$Subject, FUN = function(own) c(0, head(own, -1)))
waits$start <- previous(waits$time)
waits$last <- cut(previous(waits$conc), c(-Inf, 0, 20, 30, Inf))
waits$sampled <- !is.na(waits$conc)
waits$cube <- waits$time^3 / mean(samples$time^3)

for (ties in c("efron", "breslow")) {
  cox <- coxph(Surv(start, time, sampled) ~ last, waits, ties = ties)
  outcome <- lm(conc ~ time + cube + log(time), waits, weights = exp(-predict(cox)))
  cat(ties, "\n")
  print(unname(c(coef(outcome), coef(cox))), digits = 7)
}
cat(R.version.string, "with survival", format(packageVersion("survival")), "\n")
