"""The loop over rounds, and what it runs, records and resumes."""
