"""Reading and writing data sets, estimates and systems."""
