"""One reader for each format. Each lists what a file holds, and reads values when asked."""
