"""Gaussian Markov fields seen through noise: priors, posterior, likelihood and fitting."""
