# Writes analyses.csv, with R's figures for three whole analyses, and imputed.csv, with the values that mice imputed in
# R's airquality. They were made with survey 4.5, mice 3.19.0 and survival 3.8-12.
suppressMessages({library(survey); library(mice); library(survival); library(splines)})
figures <- function(analysis, value, error) data.frame(analysis, value = signif(value, 5), error = signif(error, 4))

# A survey's subgroups. The enrolment is missing in six schools, which leaves two districts with none.
data(api)
design <- subset(as.svrepdesign(svydesign(~dnum, weights = ~pw, data = apiclus2), type = "JK1", mse = TRUE), !is.na(enroll))
fit <- svyglm(api00 ~ stype + log(enroll), design)
means <- svyby(~api00, ~stype, design, svymean)
shares <- svyby(~as.numeric(api00 > 650), ~stype, design, svymean)
of_survey <- rbind(
  figures("survey coefficients", coef(fit), SE(fit)),
  figures("survey means", coef(means), SE(means)),
  figures("survey shares", coef(shares), SE(shares))
)

# A regression on five imputed copies. The contrast is the change in the average mean from a wind of 7 to one of 12.
imputed <- mice(airquality, m = 5, seed = 1, printFlag = FALSE)
copies <- complete(imputed, "all")
fits <- lapply(copies, function(copy) glm(Ozone ~ Solar.R + Wind + Temp, Gamma("log"), copy))
calm <- lapply(copies, function(copy) glm(Ozone ~ Solar.R + Temp, Gamma("log"), copy))
pooled <- summary(pool(as.mira(fits)))
by_copy <- sapply(fits, function(fit) {
  X <- lapply(c(7, 12), function(wind) model.matrix(formula(fit), transform(fit$data, Wind = wind)))
  slopes <- colMeans(X[[2]] * c(exp(X[[2]] %*% coef(fit))) - X[[1]] * c(exp(X[[1]] %*% coef(fit))))
  c(slopes[1], slopes %*% vcov(fit) %*% slopes)
})
contrast <- pool.scalar(by_copy[1, ], by_copy[2, ])
of_copies <- rbind(
  figures("imputed coefficients", pooled$estimate, pooled$std.error),
  figures("imputed contrast", contrast$qbar, sqrt(contrast$t)),
  figures("imputed comparison", mean(sapply(calm, AIC) - sapply(fits, AIC)) / 2, NA)
)
values <- do.call(rbind, lapply(c("Ozone", "Solar.R"), function(column) {
  data.frame(column, row = as.integer(rownames(imputed$imp[[column]])) - 1, imputed$imp[[column]], check.names = FALSE)
}))
write.csv(values, "imputed.csv", row.names = FALSE, quote = FALSE)

# Survival in the Mayo trial of primary biliary cirrhosis, with the bilirubin of the latest visit. Cox's model
# has splines, since our default lets the mean curve. Its AIC is the same with straight lines.
visits <- transform(pbcseq, stop = ave(day, id, FUN = function(days) c(days[-1], NA)))
visits <- transform(visits, death = is.na(stop) & status == 2, stop = ifelse(is.na(stop), futime, stop))
cox <- coxph(Surv(day, stop, death) ~ ns(age, 3) + ns(log(bili), 3), visits)
curves <- summary(survfit(cox, data.frame(age = 50, bili = c(1, 3, 10))), times = c(365, 1826))
of_survival <- figures("survival", c(curves$surv), c(curves$std.err))

write.csv(rbind(of_survey, of_copies, of_survival), "analyses.csv", row.names = FALSE, quote = FALSE)
