import os
from pathlib import Path
from pyamd import layout


class Run:
    def __init__(self, folder):
        self.path = Path(folder)
        self.summary = layout.read_summary(self.path)
        self.method = self.summary["method"]
