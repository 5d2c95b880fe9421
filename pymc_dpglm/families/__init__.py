"""The models of the outcome around its mean. `protocol.py` says what each folder here provides."""
