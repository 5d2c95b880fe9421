# Writes survey.csv and schools.csv. The schools are the samples of California's Academic Performance Index for 2000
# that come with Thomas Lumley's package survey.
suppressMessages(library(survey))
data(api)
figures <- function(design) {
  fit <- svyglm(api00 ~ ell + meals, design)
  mean <- svymean(~api00, design)
  share <- svymean(~as.numeric(api00 > 700), design)
  quantiles <- svyquantile(~api00, design, c(0.25, 0.5, 0.75))
  values <- c(coef(fit), coef(mean), coef(share), coef(quantiles))
  errors <- c(SE(fit), SE(mean), SE(share), SE(quantiles))
  data.frame(what = c("Intercept", "ell", "meals", "mean", "share", "q25", "q50", "q75"), value = signif(values, 5), error = signif(errors, 4))
}
clustered <- svydesign(~dnum, weights = ~pw, data = apiclus2)
write.csv(rbind(
  cbind(sample = "apistrat", figures(svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat))),
  cbind(sample = "apiclus2", figures(clustered)),
  cbind(sample = "high schools", figures(subset(clustered, stype == "H"))),
  cbind(sample = "jackknife", figures(as.svrepdesign(clustered, type = "JK1", mse = TRUE)))
), "survey.csv", row.names = FALSE, quote = FALSE)
kept <- c("api00", "ell", "meals", "enroll", "stype", "dnum", "pw")
schools <- rbind(cbind(sample = "apistrat", apistrat[kept]), cbind(sample = "apiclus2", apiclus2[kept]))
write.csv(transform(schools, pw = signif(pw, 6)), "schools.csv", row.names = FALSE, quote = FALSE)
