"""The algorithms. Each is a generator of events, with its resumable state in one dataclass."""
