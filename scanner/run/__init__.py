"""Running a job: from tiles to stored or in-memory results."""
