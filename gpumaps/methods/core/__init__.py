"""What the methods share: the base classes, the stages of a fit, growing a map, and saving."""
