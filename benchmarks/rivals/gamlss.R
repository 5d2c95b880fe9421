# Held-out log densities of the rivals, for the CONTINUOUS cases of cases/real.py.
# After `python -m benchmarks.cases.real`: Rscript gamlss.R [CASE ...]
# It needs conda-forge's r-gamlss and r-betareg. scores.csv has their means, beside those of version 0.1.0.
# Each fitter returns a name, a parameter count, whether it converged, and logpdf(rows) on y's own scale.
suppressMessages(library(gamlss))
invisible(capture.output(for (f in c("TF", "JSU", "ST3")) gen.Family(f, type = "logit")))
FAMILIES <- list(
  identity = c("NO", "TF", "SN1", "SN2", "JSU", "SHASH", "ST3"),
  log = c("GA", "LOGNO", "IG", "WEI", "BCCGo", "BCTo", "BCPEo", "GG"),
  logit = c("BE", "LOGITNO", "SIMPLEX", "GB1", "logitTF", "logitJSU", "logitST3"))
covariates <- function(d) as.matrix(d[startsWith(names(d), "x")])
right_side <- function(d, response = NULL) reformulate(colnames(covariates(d)), response)

fit_glm <- function(train, link) {  # maximum likelihood throughout, dispersion included
  f <- right_side(train, "y")
  m <- switch(link, identity = glm(f, data = train), log = glm(f, Gamma("log"), train, maxit = 100),
              logit = betareg::betareg(f, train))
  s <- switch(link, identity = sqrt(mean(resid(m)^2)), log = MASS::gamma.shape(m)$alpha, logit = coef(m)[["(phi)"]])
  logpdf <- function(d, mu = predict(m, d, type = "response")) switch(link,
    identity = dnorm(d$y, mu, s, log = TRUE), log = dgamma(d$y, s, s / mu, log = TRUE),
    logit = dbeta(d$y, mu * s, (1 - mu) * s, log = TRUE))
  list(name = c(identity = "Normal", log = "Gamma", logit = "Beta")[[link]], df = ncol(covariates(train)) + 2,
       converged = m$converged, logpdf = logpdf)
}

fit_gamlss <- function(train, name, sigma) {  # predicts from the coefficients, as predict.gamlss refits
  family <- get(name)()
  m <- gamlss(right_side(train, "y"), sigma, family = family, data = train, n.cyc = 100, trace = FALSE)
  # On used_car_price BCPEo collapses to a uniform and would score -Inf. This rule favours gamlss.
  if (name == "BCPEo" && exp(coef(m, "tau")) > 100) stop("collapsed to a uniform")
  logpdf <- function(d) do.call(paste0("d", name), c(list(d$y, log = TRUE), sapply(m$parameters, function(p) {
    b <- coef(m, p)
    family[[paste0(p, ".linkinv")]](drop(cbind(1, covariates(d))[, seq_along(b), drop = FALSE] %*% b))
  }, simplify = FALSE)))
  list(name = name, df = m$df.fit, converged = m$converged, logpdf = logpdf)
}

by_bic <- function(train, candidates, fit) {  # a fit that stopped at the iteration limit still competes
  start <- proc.time()
  fits <- lapply(candidates, function(name) tryCatch(suppressWarnings({
    m <- fit(name); m$bic <- m$df * log(nrow(train)) - 2 * sum(m$logpdf(train)); if (is.finite(m$bic)) m
  }), error = function(e) NULL))
  failed <- sapply(fits, is.null); fits <- fits[!failed]
  c(fits[[which.min(sapply(fits, `[[`, "bic"))]], seconds = sum((proc.time() - start)[1:2]),
    tried = length(failed), failed = sum(failed), failures = paste(candidates[failed], collapse = " "))
}

rivals <- function(train, link) {
  search <- function(sigma) by_bic(train, FAMILIES[[link]], function(name) fit_gamlss(train, name, sigma))
  mu <- search(~1); sigma <- search(right_side(train))
  best <- if (mu$bic <= sigma$bic) mu else modifyList(sigma, list(name = paste0(sigma$name, "+sigma")))
  for (total in c("seconds", "tried", "failed")) best[[total]] <- mu[[total]] + sigma[[total]]
  best$failures <- trimws(paste(mu$failures, sigma$failures))
  list(glm = by_bic(train, link, function(link) fit_glm(train, link)), gamlss_mu = mu, gamlss_sigma = sigma,
       gamlss_best = best)
}

if (sys.nframe() == 0) {
  index <- subset(read.csv("data/index.csv"), wide == 0); meta <- NULL; dir.create("scores", showWarnings = FALSE)
  for (case in if (length(commandArgs(TRUE))) commandArgs(TRUE) else index$name) {
    d <- read.csv(sprintf("data/%s.csv", case)); test <- as.logical(d$test)
    fits <- rivals(d[!test, ], index$link[index$name == case])
    write.csv(sapply(fits, function(m) m$logpdf(d[test, ])), sprintf("scores/%s.csv", case), row.names = FALSE)
    for (rival in names(fits)) meta <- rbind(meta, with(fits[[rival]], data.frame(
      name = case, rival, family = name, seconds = round(seconds, 2), bic, converged, tried, failed, failures)))
    write.csv(meta, "scores/meta.csv", row.names = FALSE)
  }
}
