"""A device's settings, and the folder that holds them."""
