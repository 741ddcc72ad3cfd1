"""Shows a run: on the terminal while it lasts, and afterwards as `report.html`."""
