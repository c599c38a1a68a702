"""`subtle run` in this process, with its state in a folder."""
