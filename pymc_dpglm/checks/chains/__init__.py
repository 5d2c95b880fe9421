"""Whether chains have converged, judged from their draws alone."""
