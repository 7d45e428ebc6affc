"""What a `grade` job is, how it resumes, and its stages as plain functions."""
