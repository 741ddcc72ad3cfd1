"""What a run reports, and the folder in which that is kept."""
