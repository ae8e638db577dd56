# R's mmrm, with its defaults, and the arms' contrast at the last visit.
suppressMessages({library(mmrm); library(jsonlite)})
files <- commandArgs(trailingOnly = TRUE)
rows <- transform(read.csv(files[1]), id = factor(id), visit = factor(visit))
settings <- fromJSON(files[2])

estimate <- function() {
  fit <- mmrm(y ~ base * visit + arm * visit + us(visit | id), rows)
  last <- paste0("visit", tail(levels(rows$visit), 1), ":arm")
  df_1d(fit, as.numeric(names(coef(fit)) %in% c("arm", last)))
}
seconds <- numeric(settings$repeats)
for (k in seq_along(seconds)) seconds[k] <- sum(system.time(found <- estimate())[1:2])
write_json(c(found[c("est", "se", "df")], seconds = median(seconds)), files[3], auto_unbox = TRUE, digits = NA)
