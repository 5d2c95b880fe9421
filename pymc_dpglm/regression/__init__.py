"""From designs to a PyMC model: predictors, links, priors, the first fit and the specification."""
