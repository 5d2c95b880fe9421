"""The Normal approximation to a fit's posterior.

It gives `approximate=True` its draws, and NUTS its start and metric.
"""
