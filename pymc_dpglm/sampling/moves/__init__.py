"""The baseline's moves. Each is a pure function from a state, a target and a generator to a `Transition`."""
