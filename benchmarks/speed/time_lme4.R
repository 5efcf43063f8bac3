# Times lme4 on one workload, and prints the seconds and the peak megabytes.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
model <- as.formula(arguments[1])
family <- arguments[2]
data <- read.csv(arguments[3], stringsAsFactors = TRUE)
invisible(summary(glmer(cbind(incidence, size - incidence) ~ (1 | herd), cbpp, binomial)))

seconds <- c()
while (length(seconds) < 30 && sum(seconds) < 3) {
  taken <- system.time(suppressWarnings(
    summary(if (family == "gaussian") lmer(model, data) else glmer(model, data, family = family))
  ))
  seconds <- c(seconds, taken[["elapsed"]])
}
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(min(seconds), if (is.null(status)) "nan" else as.numeric(gsub("\\D", "", status)) / 1024, "\n")
