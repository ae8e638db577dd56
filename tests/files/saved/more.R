# One column of each type that R's and haven's writers can store: run `Rscript more.R` in this folder.
# The committed files are from R 4.2.2 and haven 2.5.1.
library(haven)

times <- data.frame(
  day = as.Date(c("2020-01-01", "9999-12-31", NA)),
  moment = as.POSIXct(c("2020-01-01 09:30:15", "9999-12-31 12:00:00", NA), tz = "UTC"),
  elapsed = hms::hms(hours = c(50.5, -2, NA))
)
write_sav(times, "times.sav")
write_xpt(times, "times.xpt")
write_sas(times, "times.sas7bdat")
write_dta(times[1:2], "times.dta")
saveRDS(times, "times.rds")

rest <- data.frame(
  sex = labelled(c("m", "f", NA), c(female = "f", male = "m")),
  site = labelled_spss(c("a", "x", "b"), c(north = "a", south = "b"), na_values = "x"),
  dose = c(0.1, NA, NaN), root = c(1i, 2, NA), never = as.Date(c(0, Inf, NA), origin = "1970-01-01"),
  empty = NA_character_, lazy = as.character(1:3)
)
rest$named <- c(a = 1.5, b = 2, c = 3)
saveRDS(rest, "rest.rds")
saveRDS(data.frame(id = 1:2, bytes = as.raw(1:2)), "raw.rds")
broken_down <- data.frame(id = 1)
broken_down$at <- as.POSIXlt("2020-01-01", tz = "UTC")
saveRDS(broken_down, "posixlt.rds")

d <- data.frame(id = c(1, 1, 2, 2), y = c(1.5, 2, 3, 4))
f <- function(x) x + 1
compiled <- compiler::cmpfun(f)
model <- lm(y ~ id, data = d)
place <- new.env()
save(d, f, compiled, model, place, file = "workspace.RData", compress = "xz")
general <- glm(y ~ id, data = d)
save(d, general, file = "glm.RData", compress = "xz")
saveRDS(model.frame(y ~ id, d)[2:1], "model-frame.rds")
