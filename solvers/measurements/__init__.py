"""From a site's measurements, by device name, to a checked `Observation`."""
