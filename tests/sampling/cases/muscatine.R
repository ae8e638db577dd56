# Writes muscatine.json: R's fits of the Muscatine obesity data, for test_real.py and the page "In practice".
# Run it in this folder, with Rscript muscatine.R.
library(geepack)
library(lme4)
data(muscatine)

visits <- subset(muscatine, !is.na(numobese))
visits$year <- 2 * (visits$occasion - 1)
visits$girl <- as.integer(visits$gender == "F")
visits$older <- visits$base_age - 10
cohort <- subset(visits, id %in% visits$id[visits$year == 0])

formula <- numobese ~ year * older + girl
mixed <- glmer(update(formula, . ~ . + (1 | id)), cohort, binomial, nAGQ = 50, control = glmerControl("bobyqa"))
marginal <- geeglm(formula, binomial, cohort, id = id, corstr = "independence")

# The second model of the example in help(muscatine), fitted to all the children. Its gender is our girl.
muscatine$cage <- muscatine$age - 12
muscatine$girl <- as.integer(muscatine$gender == "F")
example <- geeglm(numobese ~ girl * (cage + I(cage^2)), binomial, muscatine, id = id, corstr = "independence")

as_list <- function(fit) {
  table <- coef(summary(fit))
  list(term = rownames(table), estimate = unname(table[, 1]), se = unname(table[, 2]))
}
versions <- list(R = R.version.string, lme4 = format(packageVersion("lme4")), geepack = format(packageVersion("geepack")))
results <- list(
  versions = versions,
  mixed = c(as_list(mixed), sd = unname(attr(VarCorr(mixed)$id, "stddev"))),
  marginal = as_list(marginal),
  example = as_list(example)
)
jsonlite::write_json(results, "muscatine.json", auto_unbox = TRUE, digits = 6, pretty = TRUE)
