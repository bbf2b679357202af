"""Parameters, equations, conditions and outputs, written in plain UFL."""
