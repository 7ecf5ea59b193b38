"""Grant-free access: trackers and detectors whose cost is linear in the number of devices."""
