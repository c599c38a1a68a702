"""Beam's bag state, as a list."""


class Bag(list):
    add = list.append

    def read(self):
        return list(self)
