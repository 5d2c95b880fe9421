"""Is the sampler right, and does it mix?"""
