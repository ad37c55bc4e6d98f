"""What every package shares: errors, limits, reading text, checking tables, and writing files
safely."""
