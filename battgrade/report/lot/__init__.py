"""The report on a graded lot."""
