"""The model with `varying`: a tilted gamma CRM whose center follows each row's mean and has regressions of its own."""
