"""Stops a run with a real signal."""

import os


class SignalAt:
    """A progress display that signals its own process once a step has come far enough."""

    def __init__(self, title, done, number):
        self.title, self.done, self.number, self.titles = title, done, number, []

    def start(self, title, unit):
        self.titles.append(title)

    def finish(self):
        self.titles.pop()

    def update(self, done, total):
        if self.titles[-1] == self.title and done >= self.done:
            os.kill(os.getpid(), self.number)
