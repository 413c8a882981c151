# Time glmnet on the arrays that path_peers.py has written to a folder, and write its answer there.
# Usage: Rscript glmnet.R FOLDER ROWS COLUMNS FAMILY L1_RATIO THRESHOLD
suppressMessages(library(glmnet))
given <- commandArgs(TRUE)
place <- function(name) file.path(given[1], name)
numbers <- function(name) readBin(place(name), "double", file.size(place(name)) / 8)

shape <- as.integer(given[2:3])
if (file.exists(place("indptr"))) {
    X <- sparseMatrix(
        i = numbers("indices"), p = numbers("indptr"), x = numbers("X"), dims = shape, index1 = FALSE
    )
} else {
    X <- matrix(numbers("X"), shape[1], shape[2])
}
options <- list(
    x = X, y = numbers("y"), family = given[4], alpha = as.numeric(given[5]), lambda = numbers("alphas"),
    control = list(thresh = as.numeric(given[6]), maxit = 1e7, fdev = 0, devmax = 1)
)
fit <- glmnet
if (file.exists(place("folds"))) {
    options$foldid <- numbers("folds") + 1
    fit <- function(...) cv.glmnet(...)$glmnet.fit
}

# The first call also loads code, so a short one is repeated.
seconds <- c()
while (length(seconds) < 4 && sum(seconds) < 1) {
    gc()
    start <- Sys.time()
    found <- with(options, eval(as.call(c(fit, sapply(names(options), as.name)))))
    seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(c(min(seconds), as.matrix(coef(found))), place("answer"))
