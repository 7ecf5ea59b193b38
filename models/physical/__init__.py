"""Systems and data from what an engineer specifies: propagation, cells and pilots."""
