# Held-out log scores of a plain GLM and of gamlss, for the WIDE cases of cases/real.py.
# After `python -m benchmarks.cases.real`: Rscript gamlss_wide.R. scores.csv has the rows that it writes.
# gamlss takes the best by BIC of its families, with regressions for mu alone, for mu and sigma, and for the zeros too.
suppressMessages(library(gamlss))
invisible(capture.output(for (f in c("TF", "JSU", "ST3")) gen.Family(f, type = "logit")))
FAMILIES <- list(
  identity = c("NO", "TF", "SN1", "SN2", "JSU", "SHASH", "ST3"),
  log = c("GA", "LOGNO", "IG", "WEI", "BCCGo", "BCTo", "BCPEo", "GG"),
  logit = c("BE", "LOGITNO", "SIMPLEX", "GB1", "logitTF", "logitJSU", "logitST3"),
  count = c("PO", "NBI", "NBII", "PIG", "GPO", "ZIP", "ZINBI", "ZANBI", "ZAP"))
PLAIN <- c(identity = "NO", log = "GA", logit = "BE", count = "NBI")
ZEROS <- c(ZIP = "sigma", ZAP = "sigma", ZINBI = "nu", ZANBI = "nu")
covariates <- function(d) as.matrix(d[startsWith(names(d), "x")])
right_side <- function(d, response = NULL) reformulate(colnames(covariates(d)), response)

fit_gamlss <- function(train, name, modelled = NULL) {  # predicts from the coefficients, as predict.gamlss refits
  family <- get(name)()
  formula_of <- function(p) if (p %in% modelled) right_side(train) else ~1
  m <- gamlss(right_side(train, "y"), formula_of("sigma"), formula_of("nu"), family = family, data = train, n.cyc = 50, trace = FALSE)
  logpdf <- function(d) do.call(paste0("d", name), c(list(d$y, log = TRUE), sapply(m$parameters, function(p) {
    b <- coef(m, p)
    family[[paste0(p, ".linkinv")]](drop(cbind(1, covariates(d))[, seq_along(b), drop = FALSE] %*% b))
  }, simplify = FALSE)))
  list(name = paste(c(name, modelled), collapse = "+"), logpdf = logpdf, bic = m$df.fit * log(nrow(train)) - 2 * sum(logpdf(train)))
}

best_gamlss <- function(train, kind) {
  fits <- list()
  for (name in FAMILIES[[kind]]) {
    choices <- if (name == "PO") list(NULL) else list(NULL, "sigma")
    if (identical(unname(ZEROS[name]), "nu")) choices <- c(choices, list("nu", c("sigma", "nu")))
    for (modelled in choices) {
      setTimeLimit(cpu = 8, transient = TRUE)
      m <- tryCatch(suppressWarnings(fit_gamlss(train, name, modelled)), error = function(e) NULL)
      setTimeLimit()
      if (!is.null(m) && is.finite(m$bic)) fits <- c(fits, list(m))
    }
  }
  fits[[which.min(sapply(fits, `[[`, "bic"))]]
}

two_part <- function(train, positive) {  # a logistic regression for the zeros, and a model of the rest
  any <- glm(right_side(train, quote(I(y > 0))), binomial, train); rest <- positive(train[train$y > 0, ])
  list(name = paste0("logistic+", rest$name), logpdf = function(d) {
    p <- predict(any, d, type = "response"); out <- log1p(-p)
    out[d$y > 0] <- log(p[d$y > 0]) + rest$logpdf(d[d$y > 0, ]); out
  })
}

index <- subset(read.csv("data/index.csv"), wide == 1); scores <- NULL
for (i in seq_len(nrow(index))) {
  d <- read.csv(sprintf("data/%s.csv", index$name[i])); test <- as.logical(d$test); kind <- index$link[i]; train <- d[!test, ]
  if (kind == "zeros") {
    plain <- two_part(train, function(t) fit_gamlss(t, "GA")); best <- two_part(train, function(t) best_gamlss(t, "log"))
  } else {
    plain <- fit_gamlss(train, PLAIN[[kind]]); best <- best_gamlss(train, kind)
  }
  scores <- rbind(scores, data.frame(case = index$name[i], kind, glm = round(mean(plain$logpdf(d[test, ])), 4),
                                     gamlss_best = round(mean(best$logpdf(d[test, ])), 4), family = best$name))
  write.csv(scores, "wide_scores.csv", row.names = FALSE, quote = FALSE)
}
