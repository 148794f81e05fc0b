"""The typed plan, and the mathematics of its plant and sensors. Every process imports it, so keep imports cheap."""
