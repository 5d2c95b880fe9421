"""From a built model to posterior draws. `choice.py` names the engine, and `running.py` runs it."""
