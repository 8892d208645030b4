"""`pyamd run`: chooses a method, runs it at each temperature, and checks its answer."""
