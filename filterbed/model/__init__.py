"""The typed plan, and the mathematics of its plant and sensors. It is cheap to import: every process does."""
