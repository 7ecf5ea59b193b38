"""One file for each family of trackers. Each public function builds a `Tracker`."""
