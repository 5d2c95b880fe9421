"""The sweep over a `TiltedGammaCRM`, with its moves."""
