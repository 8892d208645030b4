"""From rates to time: event selection, superbasins, and the solved network."""
