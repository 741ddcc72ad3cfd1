"""A device's kit: its settings, the manifest of its files, and its Python environment."""
