"""What a user asks of a posterior: conditional distributions, contrasts, scores and diagnoses."""
