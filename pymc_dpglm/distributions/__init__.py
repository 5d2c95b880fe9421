"""The CRM, the likelihood, their Ops and the defaults."""
