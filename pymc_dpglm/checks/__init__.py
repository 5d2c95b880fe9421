"""Every check. Each is a function from data, or from a fit, to findings, and `warning.warn` alone reports them."""
