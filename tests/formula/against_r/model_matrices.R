# Usage: Rscript model_matrices.R data.csv formulas.txt answers.tsv. `make.py` runs it.
#
# A span is recorded by its rank and by the squared length of the projection of the column `probe` onto it. The probe
# has no pattern, so two spans that agree in both are the same. Beside R's matrix stands the complete one, in which every
# factor of every term has an indicator for each of its levels.
library(splines)
paths <- commandArgs(trailingOnly = TRUE)
data <- read.csv(paths[1])
data$edu <- ordered(data$edu, levels = c("low", "mid", "high"))
data$flag <- as.logical(data$flag)
data$day <- as.Date(data$day)
data$start <- as.Date(data$start)
probe <- data$probe
data$probe <- NULL

span <- function(X) {
  parts <- svd(sweep(X, 2, pmax(sqrt(colSums(X^2)), 1e-300), "/"))
  basis <- parts$u[, parts$d > 1e-11 * parts$d[1], drop = FALSE]
  c(ncol(basis), sum(crossprod(basis, probe)^2))
}

complete_matrix <- function(frame) {
  layout <- terms(frame)
  columns <- function(x) if (is.factor(x) || is.character(x) || is.logical(x)) 1 * outer(x, unique(x), "==") else
    matrix(as.numeric(x), nrow(frame))
  product <- function(a, b) a[, rep(seq_len(ncol(a)), ncol(b)), drop = FALSE] * b[, rep(seq_len(ncol(b)), each = ncol(a))]
  blocks <- lapply(seq_along(attr(layout, "term.labels")), function(k)
    Reduce(product, lapply(frame[attr(layout, "factors")[, k] > 0], columns)))
  do.call(cbind, c(list(matrix(1, nrow(frame), attr(layout, "intercept"))), blocks))
}

formulas <- readLines(paths[2])
answers <- t(sapply(formulas, function(text) {
  frame <- model.frame(as.formula(paste("y ~", text)), data, drop.unused.levels = TRUE)
  X <- model.matrix(terms(frame), frame)
  if (ncol(X) == 0) rep(0, 5) else c(ncol(X), span(X), span(complete_matrix(frame)))
}))
colnames(answers) <- c("columns", "rank", "projection", "complete_rank", "complete_projection")
write.table(data.frame(formula = formulas, signif(answers, 12)), paths[3], sep = "\t", quote = FALSE, row.names = FALSE)
