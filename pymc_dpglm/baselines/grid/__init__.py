"""The default prior of a tilted baseline: a gamma CRM on a grid that the outcomes set."""
