"""Running a tracker: over data sets, files and cells, or one slot at a time."""
