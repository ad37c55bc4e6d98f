"""Reading text as people save and paste it."""
