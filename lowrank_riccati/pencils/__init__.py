"""All that an iteration sees of (A, E): apply A, apply E, solve with A + s E, and the adjoint."""
