# Kriging for peer_stations.py, by "gstat" or "automap". The least leave-one-out CRPS chooses among the candidates.
# Reads a table of x, y, z and fold, where z is empty at the wanted places.
# Writes the mean and sd of the transformed measurement at those, and the settings chosen.
suppressPackageStartupMessages(library(gstat))
automatic <- commandArgs(TRUE)[1] == "automap"

transforms <- list(none = c(identity, identity), sqrt = c(sqrt, function(t) pmax(t, 0)^2), log = c(log, exp))
# autoKrige is isotropic.
anisotropies <- rbind(c(1, 0), if (!automatic) as.matrix(expand.grid(2:3, c(0, 45, 90, 135))))
levels <- (1:100 - 0.5) / 100

stretched <- function(rows, ratio, angle) {
  turn <- complex(real = rows$x, imaginary = rows$y) * exp(-1i * angle * pi / 180)
  sp::SpatialPointsDataFrame(cbind(Re(turn), ratio * Im(turn)), rows["z"])
}

variograms <- function(points) {
  if (automatic) return(list(automap::autofitVariogram(z ~ 1, points)$var_model))
  sample <- variogram(z ~ 1, points)
  lapply(c("Sph", "Exp", "Gau", "Mat"), function(family) {
    try(fit.variogram(sample, vgm(NA, family, NA, NA, kappa = 1.5), debug.level = 0), silent = TRUE)
  })
}

# What krige.cv gives, out of one inverse.
left_out_crps <- function(model, points, back, truth) {
  if (any(model$psill < 0, model$range < 0)) return(Inf)
  n <- length(truth)
  between <- variogramLine(model, dist_vector = sp::spDists(points), covariance = TRUE)
  inverse <- solve(rbind(cbind(between / between[1], 1), c(rep(1, n), 0)))[1:n, 1:n] / between[1]
  mean <- points$z - drop(inverse %*% points$z) / diag(inverse)
  over <- back(mean + outer(diag(inverse)^-0.5, qnorm(levels))) - truth
  2 * mean(over * ((over > 0) - rep(levels, each = n)))
}

forecast <- function(rows) {
  known <- rows[!is.na(rows$z), ]
  best <- list(loss = Inf)
  for (transform in names(transforms)) for (i in seq_len(nrow(anisotropies))) {
    shape <- unname(anisotropies[i, ])
    points <- stretched(known, shape[1], shape[2])
    points$z <- transforms[[transform]][[1]](points$z)
    # The fits may be taken for singular when the sill and the range differ by many orders.
    scale <- sd(points$z)
    points$z <- points$z / scale
    back <- function(t) transforms[[transform]][[2]](scale * t)
    for (model in suppressWarnings(variograms(points))) {
      # A fit may have failed, and a Gaussian model with no nugget is singular.
      loss <- tryCatch(left_out_crps(model, points, back, known$z), error = function(e) Inf)
      if (isTRUE(loss < best$loss)) best <- mget(c("loss", "model", "points", "transform", "shape", "scale"))
    }
  }
  with(best, {
    found <- krige(z ~ 1, points, stretched(rows[is.na(rows$z), ], shape[1], shape[2]), model, debug.level = 0)
    family <- as.character(model$model[2])
    data.frame(
      fold = rows$fold[1], mean = scale * found$var1.pred, sd = scale * sqrt(found$var1.var), transform,
      model = if (family %in% c("Mat", "Ste")) paste(family, model$kappa[2]) else family,
      ratio = shape[1], angle = shape[2]
    )
  })
}

given <- read.csv(file("stdin"))
# automap prints its remarks among the results.
remarks <- capture.output(forecasts <- lapply(split(given, given$fold), forecast))
write.csv(do.call(rbind, forecasts), row.names = FALSE)
