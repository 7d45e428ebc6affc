"""The stages of an analysis, as plain functions. Each reads the run folder, changes no argument, and can run again."""
