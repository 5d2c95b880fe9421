"""The paper's prior of a tilted baseline: the largest jumps of a gamma CRM with any base measure."""
